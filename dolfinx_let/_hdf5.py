"""Loading h5py beside the HDF5 library of DOLFINx.

Importing ``dolfinx.fem.petsc`` makes the symbols of PETSc and of its HDF5 global. A wheel of h5py
that is loaded afterwards then calls into the wrong HDF5 and fails.
"""

import os
import sys
from pathlib import Path
from typing import Any


def load_h5py() -> Any:
    """Import h5py so that it keeps to its own HDF5."""
    flags = sys.getdlopenflags()
    if "dolfinx.fem.petsc" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        import h5py
    finally:
        sys.setdlopenflags(flags)
    return h5py


def open_hdf5(path: Path) -> Any:
    """Open a file for reading, also while this process or another has it open."""
    h5py = load_h5py()
    try:
        # HDF5 refuses a second opening in one process unless both treat locks alike.
        return h5py.File(path, "r")
    except OSError:
        return h5py.File(path, "r", locking=False)
