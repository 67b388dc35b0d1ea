"""``dolfinx-let run``."""

from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

from dolfinx_let._cli.progress import progress_bar
from dolfinx_let._cli.summary import summary
from dolfinx_let._errors import ConvergenceError
from dolfinx_let._homogenization.unit_cell import UnitCell
from dolfinx_let._io.case import read_case
from dolfinx_let._io.files import writing
from dolfinx_let._io.results import RESULT, set_aside, step_entry, versions, write_result
from dolfinx_let._parallel import collective


def run(comm: MPI.Intracomm, case_file: Path, folder: Path) -> None:
    """Solve a case, write its result and print a summary. What converged is written in any case."""
    start = perf_counter()
    with collective(comm):
        case = read_case(case_file)
    failure = earlier = None
    with progress_bar(comm.rank == 0):
        cell = UnitCell(case.grid, case.composite, comm=comm, **case.options)
        with writing(comm, folder) as root:
            if root:
                folder.mkdir(parents=True, exist_ok=True)
                earlier = set_aside(folder, [RESULT])
        ready = perf_counter()
        result: dict[str, Any] = {
            "fractions": {name: cell.fractions.get(m, 0.0) for name, m in case.materials.items()}
        }
        try:
            for load in case.loads:
                cell.load(**load)
            if not case.loads:
                result["stiffness"] = cell.stiffness().voigt.tolist()
        except ConvergenceError as error:
            failure, result["failure"] = error, str(error)
    if case.loads:
        result["steps"] = [step_entry(step) for step in cell.steps]
    end = perf_counter()
    result |= {
        "converged": failure is None,
        "cells": case.grid.cells,
        "backend": cell.backend,
        "ranks": comm.size,
        "versions": versions(),
        "timings": {"setup": ready - start, "solve": end - ready, "total": end - start},
        "case": case.table,
    }
    with writing(comm, folder) as root:
        if root:
            write_result(folder, result)
    if comm.rank == 0:
        moved = f"; the earlier result is now in {earlier}" if earlier else ""
        print(f"{summary(result)}\n\nWritten to {folder / RESULT}{moved}", flush=True)
    if failure is not None:
        raise failure
