import gc
from pathlib import Path

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


def pytest_runtest_setup(item):
    if COMM.size > 1 and item.get_closest_marker("serial"):
        pytest.skip("serial only")


def pytest_runtest_teardown():
    # DOLFINx and PETSc destructors can be collective, so all ranks must run them together.
    if COMM.size > 1:
        gc.collect()
        COMM.Barrier()


def pytest_configure(config):
    if COMM.size > 1:
        gc.disable()


@pytest.hookimpl(trylast=True)
def pytest_sessionstart(session):
    if COMM.rank > 0:
        reporter = session.config.pluginmanager.get_plugin("terminalreporter")
        reporter.summary_stats = lambda: None


@pytest.fixture
def folder(tmp_path):
    """A scratch folder that all ranks share."""
    return Path(COMM.bcast(str(tmp_path)))
