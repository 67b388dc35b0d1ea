import gc
import os
from itertools import count, groupby
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_let._kernels import compiled

COMM = MPI.COMM_WORLD
TESTS_RUN = count(1)


def pytest_addoption(parser):
    parser.addoption(
        "--sample", type=int, default=0, help="run at most so many parameter sets of each test"
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not (most := config.getoption("--sample")):
        return
    kept = []
    for _, group in groupby(items, lambda item: item.nodeid.partition("[")[0]):
        sets = list(group)
        kept += [
            sets[k] for k in np.unique(np.linspace(0, len(sets) - 1, most).round().astype(int))
        ]
    config.hook.pytest_deselected(items=set(items) - set(kept))
    items[:] = kept


def pytest_runtest_setup(item):
    if COMM.size > 1 and item.get_closest_marker("serial"):
        pytest.skip("serial only")


def pytest_runtest_teardown():
    # DOLFINx and PETSc destructors can be collective, so all ranks must run them together.
    if COMM.size > 1:
        # A full collection takes longer than most tests.
        gc.collect(1 if next(TESTS_RUN) % 40 else 2)
        COMM.Barrier()


def pytest_configure(config):
    # Otherwise the first test that compiles a kernel would print one line more.
    compiled._say_compiling = lambda: None
    if COMM.size > 1:
        gc.disable()
    else:  # Tests start more ranks than there are cores, so those that wait should sleep.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")


@pytest.hookimpl(trylast=True)
def pytest_sessionstart(session):
    if COMM.rank > 0:
        reporter = session.config.pluginmanager.get_plugin("terminalreporter")
        reporter.summary_stats = lambda: None


@pytest.fixture
def folder(tmp_path):
    """A scratch folder that all ranks share."""
    return Path(COMM.bcast(str(tmp_path)))
