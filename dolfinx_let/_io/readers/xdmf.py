"""XDMF meshes.

The reader of DOLFINx takes only uncompressed HDF5 data, and aborts on much else. That of meshio
takes only one grid, and no mixed topology of second order.
"""

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path, PureWindowsPath
from typing import Literal, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError
from dolfinx_let._hdf5 import load_h5py
from dolfinx_let._io.readers.mesh_arrays import (
    MeshArrays,
    lagrange_degree,
    node_set_keys,
    require_nodes,
    require_one_type,
)

# The dimension and corners of each shape. A name may also be cut to its first letters.
_SHAPES = {
    "polyvertex": (0, 1),
    "polyline": (1, 2),
    "edge": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "polygon": (2, 3),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}

# The shape and nodes of each code in a mixed topology.
_CODES = {
    1: ("polyvertex", 1),
    2: ("polyline", 2),
    3: ("polygon", 3),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("edge", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hexahedron", 20),
    49: ("hexahedron", 24),
    50: ("hexahedron", 27),
    51: ("hexahedron", 64),
}

_NUMBER_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class _Block(NamedTuple):
    """Consecutive cells of one type: their places in the grid, and their nodes."""

    shape: str
    rows: Indices
    nodes: Indices


class _Tags(NamedTuple):
    name: str
    cells: Indices
    values: np.ndarray
    doubt: str | None = None


class _Document:
    """The XML of a file, and the arrays that it points to."""

    def __init__(self, path: Path) -> None:
        self.folder, self.root = path.parent, ElementTree.parse(path).getroot()

    def _follow(self, xpath: str) -> Element:
        target = self.root.find(re.sub(r"^/Xdmf", ".", xpath.strip()))
        if target is None:
            raise InputError(f"it refers to {xpath.strip()}, which it does not hold")
        return target

    def _resolved(self, element: Element) -> Element:
        reference = element.get("Reference")
        if reference is None:
            return element
        return self._follow(element.text or "" if reference == "XML" else reference)

    def part(self, grid: Element, tag: str) -> Element | None:
        """Return a grid's Topology or Geometry, which it may include from another grid."""
        if (own := grid.find(tag)) is not None:
            return self._resolved(own)
        for child in grid:
            pointer = child.get("xpointer", "")
            if tag in pointer and not child.get("href"):
                for name in reversed(re.findall(r"@Name=['\"](.*?)['\"]", pointer)):
                    for other in self.root.iter("Grid"):
                        if other.get("Name") == name and other.find(f".//{tag}") is not None:
                            return other.find(f".//{tag}")
                return self.root.find(f".//Grid/{tag}")
        return None

    def _data_file(self, name: str) -> Path:
        # A file that was moved still has the path under which it was written.
        for path in (self.folder / name, self.folder / PureWindowsPath(name).name):
            if path.is_file():
                return path
        raise InputError(f"its data file {self.folder / name} does not exist")

    def _item(self, item: Element) -> np.ndarray:
        item = self._resolved(item)
        if (kind := item.get("ItemType", "Uniform")).lower() != "uniform":
            raise InputError(f"data items of the type {kind} are not supported")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").lower()
        if storage == "hdf":
            file, _, name = text.rpartition(":")
            with load_h5py().File(self._data_file(file), "r", locking=False) as data:
                if name not in data:
                    raise InputError(f"its data file {file} has no dataset {name}")
                return data[name][()]
        shape = [int(n) for n in item.get("Dimensions", "").split()]
        if storage == "binary":
            number = item.get("DataType", item.get("NumberType", "Float")).lower()
            order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
            size = item.get("Precision", "1" if "char" in number else "4")
            dtype, start = order + _NUMBER_KINDS[number] + size, int(item.get("Seek", 0))
            values = np.fromfile(self._data_file(text), dtype, offset=start)[: prod(shape)]
        else:
            values = np.array(text.split(), dtype=np.float64)
        if shape and values.size != prod(shape):
            raise InputError(f"a data item has {values.size} values in place of {prod(shape)}")
        return values.reshape(shape or -1)

    def arrays(self, element: Element) -> list[np.ndarray]:
        """Return the arrays of a Topology, Geometry or Attribute."""
        if element.find("DataItem") is None:
            raise InputError(f"its {element.tag} has no data")
        return [self._item(item) for item in element.findall("DataItem")]


def _mixed_blocks(data: Indices) -> Iterator[_Block]:
    """Split a mixed topology, in which each cell's nodes follow its code."""
    start = row = 0
    while start < len(data):
        code = int(data[start])
        if code not in _CODES:
            raise InputError(f"its mixed topology has cells of the unsupported type {code}")
        shape, count = _CODES[code]
        # The first three codes are followed by the number of nodes.
        head = 2 if code <= 3 else 1
        width = head + (int(data[start + 1]) if head == 2 else count)
        if width <= head or start + width > len(data):
            raise InputError("its mixed topology is cut off or damaged")
        cells = data[start : start + width * min((len(data) - start) // width, 4096)]
        cells = cells.reshape(-1, width)
        same = (cells[:, :head] == cells[0, :head]).all(axis=1)
        n = len(cells) if same.all() else int(same.argmin())
        yield _Block(shape, row + np.arange(n), cells[:n, head:])
        start, row = start + n * width, row + n


def _shape(topology: Element) -> tuple[str, int]:
    """Return a topology's shape or "mixed", and the number of nodes in its name, or else 0."""
    title = topology.get("TopologyType", topology.get("Type", ""))
    stem, _, count = title.lower().partition("_")
    shape = next((s for s in (*_SHAPES, "mixed") if stem and s.startswith(stem)), None)
    if shape is None:
        raise InputError(f"the topology {title!r} is not supported; it must list its cells")
    return shape, int(count or 0)


def _blocks(document: _Document, topology: Element) -> list[_Block]:
    shape, count = _shape(topology)
    data = document.arrays(topology)[0].astype(np.int64)
    if shape == "mixed":
        blocks = list(_mixed_blocks(data.ravel()))
    else:
        if data.ndim != 2 or data.shape[1] < _SHAPES[shape][1]:
            count = count or int(topology.get("NodesPerElement", _SHAPES[shape][1]))
            data = data.reshape(-1, count)
        blocks = [_Block(shape, np.arange(len(data)), data)]
    first = int(topology.get("BaseOffset", 0))
    return [block._replace(nodes=block.nodes - first) for block in blocks if len(block.rows)]


def _dimension(blocks: list[_Block]) -> int:
    return max((_SHAPES[block.shape][0] for block in blocks), default=0)


def _cells(blocks: list[_Block], dim: int) -> _Block:
    """Join the blocks of one dimension."""
    blocks = [block for block in blocks if _SHAPES[block.shape][0] == dim]
    require_one_type(sorted({f"{block.shape} {block.nodes.shape[1]}" for block in blocks}))
    shapes, rows, nodes = zip(*blocks, strict=True)
    return _Block(shapes[0], np.concatenate(rows), np.concatenate(nodes))


def _coordinates(document: _Document, geometry: Element | None) -> Floats:
    if geometry is None:
        raise InputError("its grid has no Geometry")
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    arrays = document.arrays(geometry)
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([values.ravel() for values in arrays])
    if kind not in ("XY", "XYZ"):
        raise InputError(f"the geometry type {kind} is not supported; it must be XY or XYZ")
    x = arrays[0]
    return x if x.ndim == 2 and x.shape[1] in (2, 3) else x.reshape(-1, len(kind))


def _matching(mesh: _Block, listed: _Block) -> Indices:
    """Return the cell of ``mesh`` that has the corners of each ``listed`` one."""
    corners = _SHAPES[mesh.shape][1]
    require_nodes(listed.nodes[:, :corners], mesh.nodes.max() + 1)
    keys, wanted = (node_set_keys(block.nodes[:, :corners]) for block in (mesh, listed))
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, wanted, sorter=order) % len(keys)]
    if (keys[found] != wanted).any():
        raise InputError("its tags are given for cells that are not in the mesh")
    return found


def _cell_attributes(
    document: _Document, grids: list[Element], main: Element, blocks: list[_Block], x: Floats
) -> Iterator[_Tags]:
    """Yield each attribute with one number for each cell, of the ``main`` grid or another."""
    dim = _dimension(blocks)
    mesh = _cells(blocks, dim)
    for grid in grids:
        attributes = [a for a in grid.findall("Attribute") if a.get("Center", "").lower() == "cell"]
        if not attributes:
            continue
        geometry, topology = document.part(grid, "Geometry"), document.part(grid, "Topology")
        is_shared = geometry is None or geometry is document.part(main, "Geometry")
        if not is_shared and not np.array_equal(_coordinates(document, geometry), x):
            continue
        own, rows = blocks, mesh.rows
        cells: Indices = np.arange(len(rows))
        if topology is not None and topology is not document.part(main, "Topology"):
            own = _blocks(document, topology)
            if _dimension(own) != dim:
                continue
            listed = _cells(own, dim)
            rows, cells = listed.rows, _matching(mesh, listed)
        for attribute in attributes:
            values = document.arrays(attribute)[0].ravel()
            if len(values) == own[-1].rows[-1] + 1:
                yield _Tags(attribute.get("Name", ""), cells, values[rows])


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def _choose(attributes: list[_Tags], dataset: str | None) -> _Tags | None:
    """Return the named attribute, or else gmsh's groups, or else the first that can be tags."""
    names = ", ".join(dict.fromkeys(repr(attribute.name) for attribute in attributes))
    chosen = [a for a in attributes if dataset in (None, a.name)]
    if dataset is not None and not chosen:
        raise InputError(f"it has no cell attribute {dataset!r}; it has {names or 'none'}")
    chosen = [a for a in chosen if _is_whole(a.values)]
    if dataset is not None and not chosen:
        raise InputError(f"the cell attribute {dataset!r} is not whole numbers, so it is no tags")
    if not chosen:
        return None
    doubt, candidates = None, list(dict.fromkeys(a.name for a in chosen))
    if len(candidates) > 1:
        name = "gmsh:physical" if "gmsh:physical" in candidates else candidates[0]
        doubt = (
            f"it has several cell attributes: {', '.join(map(repr, candidates))}. The tags are "
            f"taken from {name!r}; choose one with dataset"
        )
        chosen = [a for a in chosen if a.name == name]
    cells = np.concatenate([a.cells for a in chosen])
    values = np.concatenate([a.values for a in chosen]).astype(np.int64)
    cells, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    if (values[first][cell] != values).any():
        raise InputError(f"the attribute {chosen[0].name!r} gives a cell two different tags")
    return _Tags(chosen[0].name, cells, values[first], doubt)


def read_xdmf(path: Path, dataset: str | Literal[False] | None) -> MeshArrays:
    """Read the first mesh of highest dimension, and unless ``dataset`` is False its cell tags."""
    from dolfinx.io.utils import cell_perm_vtk
    from dolfinx.mesh import CellType

    document = _Document(path)
    every = list(document.root.iter("Grid"))
    outer = document.root.findall("Domain/Grid")
    main = None
    blocks: list[_Block] = []
    for grid in [*outer, *(grid for grid in every if grid not in outer)]:
        if _dimension(blocks) < 3 and (topology := grid.find("Topology")) is not None:
            own = _blocks(document, topology)
            if _dimension(own) > _dimension(blocks):
                main, blocks = grid, own
    if main is None:
        raise InputError("it holds no mesh of 2D or 3D cells")
    for grid in every:
        is_spatial = grid.get("CollectionType", "Spatial").lower() == "spatial"
        if is_spatial and main in grid and len(grid.findall("Grid[Geometry]")) > 1:
            raise InputError("its mesh is a collection of several pieces; merge them into one grid")

    mesh = _cells(blocks, max(_dimension(blocks), 2))
    count = mesh.nodes.shape[1]
    degree = lagrange_degree(mesh.shape, count)
    x = _coordinates(document, document.part(main, "Geometry"))
    require_nodes(mesh.nodes, len(x))
    cells = mesh.nodes[:, cell_perm_vtk(CellType[mesh.shape], count)]
    arrays = MeshArrays(mesh.shape, degree, x, cells)
    if dataset is False:
        return arrays
    # The grids inside collections hold results in time, which are tags only if they are named.
    grids = every if dataset else [main, *(grid for grid in outer if grid is not main)]
    tags = _choose(list(_cell_attributes(document, grids, main, blocks, x)), dataset)
    if tags is None:
        return arrays
    return arrays._replace(
        tagged=tags.cells, tags=tags.values, tag_name=tags.name, doubt=tags.doubt
    )
