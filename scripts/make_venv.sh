#!/usr/bin/env bash
# Builds .venv on top of an installed DOLFINx 0.11, or else from wheels. Run by `make setup`.
set -euo pipefail
cd "$(dirname "$0")/.."

has_dolfinx() {
    "$1" -c 'from mpi4py import MPI
import dolfinx, petsc4py, sys
sys.exit(not dolfinx.__version__.startswith("0.11."))' >/dev/null 2>&1
}

fits_wheels() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

# Prints the first of its arguments after $1 that passes the test $1.
first() {
    local test=$1 python
    shift
    for python in "$@"; do
        if "$test" "$python"; then echo "$python"; return; fi
    done
    return 1
}

python_from_uv() {
    command -v uv >/dev/null || return 1
    uv python find --system '>=3.12' 2>/dev/null ||
        { uv python install 3.12 >&2 && uv python find --system 3.12; }
}

give_up() {
    cat >&2 <<MESSAGE
Cannot set up: found no DOLFINx 0.11, and $1
Activate an environment that has it, then run make again. For example:
    conda create -n fenicsx -c conda-forge fenics-dolfinx=0.11 mpich && conda activate fenicsx
Or use Docker: see docs/getting-started.md.
MESSAGE
    exit 1
}

if [[ -n ${PYTHON:-} ]]; then
    candidates=("$PYTHON")
else
    candidates=(python3 python python3.12 python3.13 python3.14)
fi
pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")

# An activated .venv must not be taken for the user's own installation.
rm -rf .venv
if python=$(first has_dolfinx "${candidates[@]}"); then
    echo "Building .venv on the DOLFINx of $(command -v "$python")"
    "$python" -m venv .venv
    # --system-site-packages would miss a DOLFINx that itself lives in a virtual environment.
    site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    # A wheel of mpi4py looks for its MPI under the running environment, so it is told the way.
    "$python" -c 'import glob, sys
for path in filter(None, sys.path):
    print(f"import site; site.addsitedir({path!r})")
for mpi in sorted(glob.glob(sys.prefix + "/lib/libmpi.so.*"))[:1]:
    print("import os; os.environ.setdefault(%r, %r)" % ("MPI4PY_LIBMPI", mpi))' >"$site/fenicsx.pth"
    mpirun=$("$python" -c 'import sys; print(sys.prefix)')/bin/mpirun
    if [[ -x $mpirun ]]; then
        printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$mpirun" >.venv/bin/mpirun
        chmod +x .venv/bin/mpirun
    fi
    extras=dev
    "$python" -c 'import importlib.util as u; assert u.find_spec("gmsh")' 2>/dev/null || extras=dev,gmsh
    # No constraints: they would replace the NumPy and mpi4py that DOLFINx was built with.
    .venv/bin/python -m pip install --quiet --editable ".[$extras]"
else
    [[ $(uname -sm) == "Linux x86_64" ]] || give_up "its wheels need Linux on x86-64."
    python=$(first fits_wheels "${candidates[@]}" "$pyenv_root"/versions/3.*/bin/python) ||
        python=$(python_from_uv) ||
        give_up "its wheels need Python 3.12 or newer with the venv module.
Install that Python (or uv, which fetches it) and run make again, or use another FEniCSx."
    echo "Building .venv from wheels with $("$python" --version); this takes a few minutes"
    "$python" -m venv .venv
    .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[wheels,dev]'
fi
command -v "${CC:-cc}" >/dev/null ||
    echo "Warning: FEniCSx compiles forms with a C compiler, and none was found. Install gcc." >&2
