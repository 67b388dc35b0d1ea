"""Reading ParaView's files back."""

from xml.etree import ElementTree

import numpy as np
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkCellCenters
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter


def read_series(path):
    """Yield each step as VTK reads it: the time, and arrays by name."""
    for entry in ElementTree.parse(path).iter("DataSet"):
        file = path.parent / entry.get("file")
        reader = (
            vtkIOXML.vtkXMLPImageDataReader()
            if file.suffix == ".pvti"
            else vtkIOXML.vtkXMLPUnstructuredGridReader()
        )
        reader.SetFileName(str(file))
        sizes, centers = vtkCellSizeFilter(), vtkCellCenters()
        for stage in (sizes, centers):
            stage.SetInputConnection(reader.GetOutputPort())
            stage.Update()
        data = sizes.GetOutput()
        arrays = {
            part.GetArrayName(k): vtk_to_numpy(part.GetArray(k)).copy()
            for part in (data.GetCellData(), data.GetPointData())
            for k in range(part.GetNumberOfArrays())
        }
        arrays["size"] = arrays["Volume"] + arrays["Area"] + arrays["Length"]
        arrays["centers"] = vtk_to_numpy(centers.GetOutput().GetPoints().GetData()).copy()
        arrays["x"] = np.array([data.GetPoint(k) for k in range(data.GetNumberOfPoints())])
        yield float(entry.get("timestep")), arrays
