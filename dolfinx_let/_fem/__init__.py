"""The general back end: quadrature functions feed UFL forms, on any mesh."""

from pathlib import Path

from dolfinx import jit

from dolfinx_let._hdf5 import load_h5py
from dolfinx_let._kernels.caches import is_writable, spare_cache

# Before our import of dolfinx.fem.petsc, which would break the user's own import of h5py.
load_h5py()

# DOLFINx cannot compile a form without a folder to keep it in.
_usual, _description = jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"]
if not is_writable(Path(_usual)) and (_spare := spare_cache()) is not None:
    jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"] = _spare / "fenics", _description
