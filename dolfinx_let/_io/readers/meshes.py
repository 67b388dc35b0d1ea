"""Users' gmsh and XDMF meshes. Rank 0 reads and checks a file before DOLFINx sees any of it."""

from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from dolfinx_let._errors import InputError, warn
from dolfinx_let._fem.gmsh import gmsh_session
from dolfinx_let._io.files import reading
from dolfinx_let._io.readers.mesh_arrays import MeshArrays, checked_mesh
from dolfinx_let._io.readers.msh import read_msh
from dolfinx_let._io.readers.xdmf import read_xdmf
from dolfinx_let._parallel import collective


def _distribute(comm: MPI.Intracomm, arrays: MeshArrays | None, ghosts: bool) -> tuple[Any, Any]:
    """Return the mesh and the tags of rank 0's ``arrays``. Cells keep their original index."""
    import basix.ufl
    from dolfinx import mesh

    pieces = None
    if arrays is not None:
        x, cells = np.array_split(arrays.x, comm.size), np.array_split(arrays.cells, comm.size)
        pieces = [arrays._replace(x=a, cells=b) for a, b in zip(x, cells, strict=True)]
    piece = arrays if comm.size == 1 and arrays is not None else comm.scatter(pieces)
    dim = piece.x.shape[1]
    element = basix.ufl.element(
        "Lagrange", piece.cell_type, piece.degree, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    partitioner = mesh.create_cell_partitioner(mode, 2) if comm.size > 1 else None
    domain = mesh.create_mesh(comm, piece.cells, element, piece.x, partitioner)
    if piece.tagged is None or piece.tags is None:
        return domain, None
    original = domain.topology.original_cell_index
    row = np.searchsorted(piece.tagged, original) % len(piece.tagged)
    local = np.flatnonzero(piece.tagged[row] == original).astype(np.int32)
    domain.topology.create_connectivity(dim, dim)
    tags = mesh.meshtags(domain, dim, local, piece.tags[row[local]].astype(np.int32))
    tags.name = piece.tag_name
    return domain, tags


def read_mesh(
    file: str | PathLike[str],
    *,
    dataset: str | Literal[False] | None = None,
    comm: MPI.Intracomm | None = None,
) -> tuple[Any, Any]:
    """Read a gmsh ``.msh`` or an ``.xdmf`` file.

    Args:
        file: The path.
        dataset: The cell attribute that holds the tags, in an XDMF file with several. With
            ``False`` no tags are read, so gmsh's physical groups may overlap or leave cells out.
        comm: The ranks that share the mesh. By default all.

    Returns:
        The DOLFINx mesh, and its cell tags or None. Physical groups are not required.
    """
    path, comm = Path(file), MPI.COMM_WORLD if comm is None else comm
    if path.suffix.lower() not in (".msh", ".xdmf", ".xmf"):
        raise InputError(f"{path}: a mesh file must end in .msh or .xdmf")
    if not (dataset is None or dataset is False or isinstance(dataset, str)):
        raise InputError(f"dataset must be the name of a cell attribute, not {dataset!r}")
    is_msh, arrays = path.suffix.lower() == ".msh", None
    if is_msh and dataset:
        raise InputError(f"{path}: dataset is for XDMF files; gmsh's tags are its physical groups")
    with gmsh_session(comm) if is_msh else nullcontext() as gmsh, collective(comm):
        if comm.rank == 0:
            with reading(path, "mesh file"):
                arrays = checked_mesh(
                    read_msh(gmsh, path, dataset is not False)
                    if is_msh
                    else read_xdmf(path, dataset)
                )
    if doubt := comm.bcast(arrays and arrays.doubt):
        warn(f"{path}: {doubt}")
    # Each format has the ghost cells that the reader of DOLFINx gives it.
    return _distribute(comm, arrays, ghosts=not is_msh)
