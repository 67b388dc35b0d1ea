"""Freeing the PETSc objects of problems that are gone.

In parallel, petsc4py only queues an object that Python drops, until all ranks clean up its
communicator together. Each mesh has its own communicator, so nothing else would ever do that, and a
loop over meshes would use up memory and MPI's few thousand communicators.
"""

import weakref
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from dolfinx_let._parallel import total

# Each owner, and a vector that keeps its PETSc communicator valid after the mesh has freed its own.
_watched: list[tuple[weakref.ref[Any], Any]] = []


def watch(owner: object, comm: MPI.Comm) -> None:
    """Clean up after the owners that are gone on all of these ranks, and watch a new one."""
    if comm.size == 1:
        return
    same = (MPI.IDENT, MPI.CONGRUENT)
    ours = [entry for entry in _watched if comm.Compare(entry[1].comm.tompi4py()) in same]
    alive = total(comm, [reference() is not None for reference, _ in ours])
    for entry, ranks in zip(ours, alive, strict=True):
        if not ranks:
            _watched[:] = [other for other in _watched if other is not entry]
            PETSc.garbage_cleanup(entry[1].comm)
            entry[1].destroy()
    _watched.append((weakref.ref(owner), PETSc.Vec().create(comm)))
