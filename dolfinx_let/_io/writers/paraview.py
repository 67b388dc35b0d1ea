"""Time series that ParaView opens. Every rank writes its own piece of each step."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from dolfinx_let._arrays import Floats, number
from dolfinx_let._errors import InputError
from dolfinx_let._io.files import replacing, writing
from dolfinx_let._io.solved import core_of
from dolfinx_let._io.vtk import vtk_errors
from dolfinx_let._materials.protocol import Material
from dolfinx_let._results.snapshot import GridPiece, MeshPiece, Snapshot

# VTK's number for each cell type, and its order of Basix's corners.
_CELLS = {
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def _printable(name: str) -> str:
    """Replace the characters that XML cannot hold."""
    return re.sub("[\x00-\x1f\ufffe\uffff]", "\ufffd", name)


def _in_space(values: Any, fill: float = 0.0) -> Floats:
    """Give plane vectors, along the last axis, their third component."""
    values = np.asarray(values, dtype=float)
    extra = [(0, 0)] * (values.ndim - 1) + [(0, int(values.shape[-1] == 2))]
    return np.pad(values, extra, constant_values=fill)


def _extent(ranges: Any) -> list[int]:
    return [end for r in [*ranges, range(0)][:3] for end in (r.start, r.stop)]


def _words(values: Any) -> str:
    return " ".join(map(str, np.asarray(values).tolist()))


def _image(piece: GridPiece, data: dict[str, Floats]) -> tuple[Any, Floats, dict[str, Floats]]:
    from vtkmodules.vtkCommonDataModel import vtkImageData

    image, cells = vtkImageData(), list(map(len, piece.ranges))
    image.SetExtent(_extent(piece.ranges))
    image.SetOrigin(_in_space(piece.grid.origin))
    image.SetSpacing(_in_space(piece.grid.spacing, 1.0))

    def x_fastest(values: Floats) -> Floats:
        return values.reshape(-1, values.shape[-1], order="F")

    ordered = {name: x_fastest(values.reshape(*cells, -1)) for name, values in data.items()}
    return image, x_fastest(piece.nodal), ordered


def _unstructured(piece: MeshPiece) -> Any:
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid

    mesh, points, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
    kind, order = _CELLS[piece.cell_type]
    points.SetData(numpy_to_vtk(_in_space(piece.x), deep=True))
    corners = piece.corners[:, order].astype(np.int64).ravel()
    cells.SetData(len(order), numpy_to_vtkIdTypeArray(corners, deep=True))
    mesh.SetPoints(points)
    mesh.SetCells(kind, cells)
    return mesh


def _write_piece(path: Path, snapshot: Snapshot) -> None:
    from vtkmodules import vtkIOXML
    from vtkmodules.util.numpy_support import numpy_to_vtk

    piece, data = snapshot.piece, snapshot.data
    if isinstance(piece, GridPiece):
        dataset, nodal, data = _image(piece, data)
        writer: Any = vtkIOXML.vtkXMLImageDataWriter()
    else:
        dataset, nodal = _unstructured(piece), piece.nodal
        writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
    on_nodes = {snapshot.unknown: _in_space(nodal)}
    for target, arrays in ((dataset.GetPointData(), on_nodes), (dataset.GetCellData(), data)):
        for name, values in arrays.items():
            array = numpy_to_vtk(np.ascontiguousarray(values, dtype=np.float32))
            # VTK writes a name into its XML as it is.
            array.SetName(escape(_printable(name), {'"': "&quot;"}))
            target.AddArray(array)
    writer.SetInputData(dataset)
    writer.SetHeaderTypeToUInt64()
    writer.SetCompressionLevel(1)
    writer.EncodeAppendedDataOff()
    with replacing(path) as partial, vtk_errors():
        writer.SetFileName(str(partial))
        if not writer.Write() or writer.GetErrorCode():
            raise OSError("VTK could not write the fields; is the disk full?")


def _index(snapshot: Snapshot, pieces: list[dict[str, str]]) -> ElementTree.Element:
    """Return the file that joins the ranks' pieces of one step."""
    piece, add = snapshot.piece, ElementTree.SubElement
    kind = "PImageData" if isinstance(piece, GridPiece) else "PUnstructuredGrid"
    root = ElementTree.Element("VTKFile", type=kind, version="1.0")
    body = add(root, kind, GhostLevel="0")
    if isinstance(piece, GridPiece):
        body.set("WholeExtent", _words(_extent(map(range, piece.grid.cells))))
        body.set("Origin", _words(_in_space(piece.grid.origin)))
        body.set("Spacing", _words(_in_space(piece.grid.spacing, 1.0)))
    else:
        add(add(body, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    on_nodes = {snapshot.unknown: _in_space(piece.nodal[:0])}
    for section, arrays in (("PPointData", on_nodes), ("PCellData", snapshot.data)):
        parent = add(body, section)
        for name, values in arrays.items():
            width = str(values.shape[-1])
            add(
                parent,
                "PDataArray",
                type="Float32",
                Name=_printable(name),
                NumberOfComponents=width,
            )
    for attributes in pieces:
        add(body, "Piece", attributes)
    return root


def _save(path: Path, root: ElementTree.Element) -> None:
    ElementTree.indent(root)
    with replacing(path) as partial:
        ElementTree.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)


class FieldWriter:
    """Writes local fields as a time series for ParaView. Every rank makes the same calls.

    Args:
        file: The ``.pvd`` file to open in ParaView. Its data go into a folder of the same name.
        materials: The materials by the names that their fields should carry.
        append: Whether to continue an existing series. A step replaces those at its time and
            later. Without this, an existing series is refused.
    """

    def __init__(
        self,
        file: str | PathLike[str],
        materials: Mapping[str, Material] | None = None,
        *,
        append: bool = False,
    ) -> None:
        self._file, self._materials, self._append = Path(file), materials, append
        if self._file.suffix != ".pvd":
            raise InputError(f"the file must end in .pvd, not {self._file.name}")

    def write(self, solved: Any, time: float | None = None) -> None:
        """Add a ``UnitCell``, a ``Problem`` or a ``MaterialField``, by default at its own time."""
        snapshot = core_of(solved).snapshot(self._materials)
        time = core_of(solved).time if time is None else number("time", time)
        comm, folder, series = snapshot.comm, self._file.with_suffix(""), []
        with writing(comm, folder) as root:
            if root:
                series = [(t, file) for t, file in self._series() if t < time - 1e-12 * abs(time)]
                folder.mkdir(parents=True, exist_ok=True)
        self._append, name = True, f"step-{comm.bcast(len(series)) + 1:04}"

        on_grid = isinstance(snapshot.piece, GridPiece)
        suffix, entry = "vti" if on_grid else "vtu", None
        with writing(comm, folder):
            if len(snapshot.data["material"]):
                entry = {"Source": f"{name}-{comm.rank}.{suffix}"}
                if isinstance(snapshot.piece, GridPiece):
                    entry["Extent"] = _words(_extent(snapshot.piece.ranges))
                _write_piece(folder / entry["Source"], snapshot)
        pieces = comm.gather(entry)
        with writing(comm, folder):
            if pieces is not None:
                _save(folder / f"{name}.p{suffix}", _index(snapshot, list(filter(None, pieces))))
                document = ElementTree.Element("VTKFile", type="Collection", version="1.0")
                steps = ElementTree.SubElement(document, "Collection")
                for t, file in [*series, (time, f"{folder.name}/{name}.p{suffix}")]:
                    ElementTree.SubElement(steps, "DataSet", timestep=repr(float(t)), file=file)
                _save(self._file, document)

    def _series(self) -> list[tuple[float, str]]:
        if not self._file.exists():
            return []
        if not self._append:
            raise InputError(f"{self._file} exists; remove it, or continue it with append=True")
        steps = ElementTree.parse(self._file).iter("DataSet")
        return [(float(step.attrib["timestep"]), step.attrib["file"]) for step in steps]
