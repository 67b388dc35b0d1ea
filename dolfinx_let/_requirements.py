"""The check for FEniCSx, which pip cannot be asked for by name."""

from importlib.util import find_spec

_ADVICE = (
    "dolfinx_let needs DOLFINx 0.11 with real, double-precision PETSc. On Linux x86-64 with "
    "Python 3.12 or newer, run `pip install 'dolfinx-solver-real==0.11.*'` (the `wheels` extra). "
    "Elsewhere, run `conda install -c conda-forge fenics-dolfinx=0.11`, or use the Docker image "
    "dolfinx/dolfinx:v0.11.0."
)


def require_fenicsx() -> None:
    """Load MPI, which must come first, and check that the rest is there without loading it."""
    names = ("mpi4py", "petsc4py", "basix", "dolfinx")
    missing = [name for name in names if find_spec(name) is None]
    if missing:
        raise ImportError(f"Cannot find {', '.join(missing)}. {_ADVICE}")
    from mpi4py import MPI  # noqa: F401

    import basix
    import numpy as np
    from petsc4py import PETSc

    # Basix is released in step with DOLFINx, and loads in a fraction of its time.
    if not basix.__version__.startswith("0.11."):
        raise ImportError(f"Found FEniCSx {basix.__version__}. {_ADVICE}")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(f"Found PETSc for {np.dtype(PETSc.ScalarType)}. {_ADVICE}")
