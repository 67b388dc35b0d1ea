"""What the demos share: the command line, a record of results, and the figures."""

import argparse
import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import dolfinx_let as let

# The demos measure the error of coarse grids, so they need no warning of it.
warnings.simplefilter("ignore", let.AccuracyWarning)
warnings.filterwarnings("ignore", "the mesh misses")

STYLES: dict[str, dict[str, Any]] = {
    "let": {"color": "tab:red", "marker": "o", "label": "LET"},
    "ela": {"color": "tab:blue", "marker": "s", "label": "ELA"},
    "gpla": {"color": "tab:green", "marker": "^", "label": "GPLA"},
    "conforming": {"color": "black", "marker": "d", "label": "conforming"},
}


def _label_without_overlap(axis: Any) -> None:
    """Label a logarithmic axis at the decades, and if it spans few, at 2 and 5 times them."""
    axis.set_minor_formatter("")
    if np.ptp(np.log10(axis.get_view_interval())) < 2 and isinstance(
        axis.get_major_locator(), LogLocator
    ):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")


class Study:
    """One demo's options and output folder."""

    def __init__(self, name: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        size = parser.add_mutually_exclusive_group()
        size.add_argument(
            "--full", action="store_true", help="the paper's size; resumes if stopped"
        )
        size.add_argument("--quick", action="store_true", help="the smallest size, as in the tests")
        parser.add_argument("--up-to", type=int, metavar="N", help="solve no new mesh finer than N")
        parser.add_argument(
            "--only", metavar="WORDS", help="solve just the runs named so; no figures"
        )
        parser.add_argument("--output", type=Path, help="the folder for figures and numbers")
        self.options = parser.parse_args()
        self.comm = MPI.COMM_WORLD
        self.folder = self.options.output or Path("output") / (name + "-full" * self.options.full)
        self._file = self.folder / "numbers.json"
        self._numbers: dict[str, Any] = {}
        if self.comm.rank == 0:
            self.folder.mkdir(parents=True, exist_ok=True)
            if self.options.full and self._file.exists():
                self._numbers = json.loads(self._file.read_text())
        self._numbers = self.comm.bcast(self._numbers)

    def size(self, quick: Any, default: Any, full: Any) -> Any:
        """Return the value for the size that was asked for."""
        return quick if self.options.quick else full if self.options.full else default

    def run(self, name: str, n: int, solve: Callable[..., Any], *arguments: Any) -> Any:
        """Return the recorded result for a mesh ``n`` cells across, solving for it if need be.

        The result is None if it is missing, and the command line excludes it.
        """
        key, options = f"{name} n={n}", self.options
        wanted = n <= (options.up_to or n) and set((options.only or "").split()) <= set(key.split())
        if key not in self._numbers and wanted:
            self.say(key)
            self.record(key, solve(n, *arguments))
        return self._numbers.get(key)

    def record(self, key: str, value: Any) -> None:
        """Add to numbers.json, which is replaced whole so that a kill loses one run at most."""
        self._numbers[key] = json.loads(json.dumps(value, default=np.ndarray.tolist))
        if self.comm.rank == 0:
            rows = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in self._numbers.items())
            partial = self._file.with_suffix(".partial")
            partial.write_text("{\n" + ",\n".join(rows) + "\n}\n")
            partial.replace(self._file)

    def say(self, text: str) -> None:
        """Print once."""
        if self.comm.rank == 0:
            print(text, flush=True)

    def integral(self, fields: Any, values: Any) -> float:
        """Integrate values at the points of ``fields`` over all ranks."""
        return self.comm.allreduce(float(fields.volume @ values))

    @contextmanager
    def figure(self, name: str, rows: int, columns: int, **options: Any) -> Iterator[Any]:
        """Yield an array of axes, and save them as ``name``.png."""
        figure = Figure(figsize=(3.9 * columns, 3.2 * rows), layout="constrained")
        yield figure.subplots(rows, columns, **options)
        if self.options.only:  # The figure would lack the other runs.
            return
        for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() == "log":
                _label_without_overlap(axis)
        if self.comm.rank == 0:
            figure.savefig(self.folder / f"{name}.png", dpi=90)
        self.say(f"Wrote {self.folder / name}.png")


def solved(results: dict[Any, Any]) -> dict[Any, Any]:
    """Leave out the runs that the command line excluded."""
    return {key: value for key, value in results.items() if value is not None}
