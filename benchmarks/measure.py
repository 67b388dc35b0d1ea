"""Timing whole processes."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def process(*command: object, cwd: Path | None = None) -> tuple[float, float]:
    """Run a command. Return its wall time in seconds, and its largest process's peak in bytes."""
    start = time.perf_counter()
    child = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, env=os.environ | ONE_THREAD, cwd=cwd
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024


def ours(command: str, case: str, folder: Path, ranks: int = 1) -> tuple[float, float]:
    """Run ``dolfinx-let`` on the text of a case file."""
    (folder / "case.toml").write_text(case)
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    arguments = command, folder / "case.toml", "--output", folder / "out"
    return process(*launcher, sys.executable, "-m", "dolfinx_let", *arguments)


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the median time of a call, after one that warms the caches."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times[1:])
