"""STL files."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_let._arrays import point, positive
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.shape import Shape
from dolfinx_let._geometry.surface import Surface
from dolfinx_let._io.files import reading
from dolfinx_let._io.vtk import vtk_errors


def read_surface(
    file: str | PathLike[str], *, scale: float = 1.0, offset: Any = (0, 0, 0)
) -> Shape:
    """Read the solid inside a closed STL surface, text or binary.

    The surface may have several shells that do not cross; one inside another bounds a cavity.

    Args:
        file: The path.
        scale: Multiplies the file's coordinates.
        offset: Is added to them after that.
    """
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOGeometry import vtkSTLReader

    path, scale, offset = Path(file), positive("scale", scale), point("offset", offset, 3)
    with reading(path, "STL file"):
        reader = vtkSTLReader()
        reader.SetFileName(str(path))
        with vtk_errors():
            reader.Update()
        data = reader.GetOutput()
        if not data.GetNumberOfPolys():
            raise InputError("it holds no triangles")
        points = vtk_to_numpy(data.GetPoints().GetData()).astype(float)
        if not np.isfinite(points).all():
            raise InputError("a vertex is not finite")
        triangles = vtk_to_numpy(data.GetPolys().GetConnectivityArray()).reshape(-1, 3)
        return Surface(scale * points + offset, triangles)
