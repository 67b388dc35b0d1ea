"""Starting and stopping gmsh."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from dolfinx_let._errors import InputError
from dolfinx_let._parallel import collective


@contextmanager
def gmsh_session(comm: MPI.Comm) -> Iterator[Any]:
    """Yield the gmsh module, initialised and silent."""
    with collective(comm):
        try:
            import gmsh
        except (ImportError, OSError) as error:
            raise ImportError(
                f"this needs gmsh ({error}). Run `pip install gmsh`; on Debian or Ubuntu also "
                "`apt install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1`"
            ) from None
        if gmsh.isInitialized():
            raise InputError("gmsh is in use, and has only one set of options: finalize it first")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    finally:
        gmsh.finalize()
