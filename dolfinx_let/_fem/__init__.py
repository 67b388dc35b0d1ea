"""The general back end: quadrature functions feed UFL forms, on any mesh."""

from dolfinx_let._hdf5 import load_h5py

# Before our import of dolfinx.fem.petsc, which would break the user's own import of h5py.
load_h5py()
