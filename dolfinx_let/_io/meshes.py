"""Users' gmsh and XDMF meshes."""

import os
import tempfile
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from dolfinx_let._errors import InputError
from dolfinx_let._fem.gmsh import gmsh_session
from dolfinx_let._io.files import reading
from dolfinx_let._parallel import collective


def _load_msh(gmsh: Any, path: Path) -> tuple[int, bool]:
    """Load the file. Return its dimension, and whether its cells came with physical groups."""
    # gmsh runs any other content as a script, and also a file of options that lies beside it.
    with path.open("rb") as file:
        if not file.read(64).startswith(b"$MeshFormat"):
            raise InputError("this is not a gmsh mesh: it does not start with $MeshFormat")
    with tempfile.TemporaryDirectory() as folder:
        os.symlink(path.resolve(), link := Path(folder, "mesh.msh"))
        gmsh.merge(str(link))
    model = gmsh.model
    dim = max((d for d in (2, 3) if len(model.mesh.getElementTypes(d))), default=0)
    if not dim or len(model.mesh.getElementTypes(dim)) > 1:
        raise InputError("the mesh must have cells of one type, in 2D or 3D")
    x = model.mesh.getNodes()[1].reshape(-1, 3)
    if dim == 2 and np.ptp(x[:, 2]) > 1e-9 * np.ptp(x):
        raise InputError("the mesh is a surface in space; a 2D mesh must lie in a plane z = const")
    model.removePhysicalGroups([group for group in model.getPhysicalGroups() if group[0] != dim])
    tagged = bool(model.getPhysicalGroups(dim))
    if not tagged:
        model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], 1)
    return dim, tagged


def _msh(comm: MPI.Intracomm, path: Path) -> tuple[Any, Any]:
    from dolfinx.io.gmsh import model_to_mesh

    with gmsh_session(comm) as gmsh:
        with collective(comm), reading(path, "mesh file"):
            found = _load_msh(gmsh, path) if comm.rank == 0 else None
        dim, tagged = comm.bcast(found)
        data = model_to_mesh(gmsh.model, comm, 0, gdim=dim)
    return data.mesh, data.cell_tags if tagged else None


def _xdmf(comm: MPI.Intracomm, path: Path) -> tuple[Any, Any]:
    from dolfinx.io import XDMFFile

    with collective(comm), reading(path, "mesh file"):
        grids = ElementTree.parse(path).findall("Domain/Grid[Topology]")
        for item in (item for grid in grids for item in grid.iter("DataItem")):
            data = path.parent / (item.text or "").strip().rpartition(":")[0]
            if item.get("Format") == "HDF" and not data.is_file():
                raise InputError(f"its data file {data} does not exist")
        if not grids:
            raise InputError("it holds no mesh")
        kinds = [dict(grid.findall("Topology")[0].attrib).get("TopologyType") for grid in grids]
        tags = [
            grid.get("Name")
            for grid, kind in zip(grids, kinds, strict=True)
            if kind == kinds[0] and grid.find("Attribute[@Center='Cell']") is not None
        ]
    with reading(path, "mesh file"), XDMFFile(comm, path, "r") as file:
        mesh = file.read_mesh(name=grids[0].get("Name"))
        return mesh, file.read_meshtags(mesh, tags[0]) if tags else None


def read_mesh(file: str | PathLike[str], *, comm: MPI.Intracomm | None = None) -> tuple[Any, Any]:
    """Read a gmsh ``.msh`` or an ``.xdmf`` file on all ranks of ``comm``, by default all.

    Returns:
        The DOLFINx mesh, and its cell tags or None. Physical groups are not required.
    """
    path, comm = Path(file), MPI.COMM_WORLD if comm is None else comm
    readers = {".msh": _msh, ".xdmf": _xdmf, ".xmf": _xdmf}
    if path.suffix.lower() not in readers:
        raise InputError(f"{path}: a mesh file must end in .msh or .xdmf")
    return readers[path.suffix.lower()](comm, path)
