"""Timing whole processes."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

# One thread for each process, and Python may keep its byte code, as pip does when it installs.
_SETTINGS = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}

# A child starts with the peak memory of its parent, so a small process stands between the two.
_WATCH = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(f"\\n{time.perf_counter() - start} {usage.ru_maxrss}")
sys.exit(status != 0)
"""


class Run(NamedTuple):
    """A process's wall time in seconds, its peak memory in bytes, and what it found."""

    time: float
    memory: float
    answer: Any


def process(*command: object, **environment: str) -> Run:
    """Run a command. Its answer is what it prints, and its memory that of its largest process."""
    child = subprocess.run(
        [sys.executable, "-S", "-c", _WATCH, *map(str, command)],
        env=os.environ | _SETTINGS | environment,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if child.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{child.stderr}")
    output, cost = child.stdout.rstrip().rsplit("\n", 1)
    wall, kibibytes = map(float, cost.split())
    return Run(wall, 1024 * kibibytes, output)


def ours(case: str, folder: Path, ranks: int = 1, **environment: str) -> Run:
    """Run ``dolfinx-let run`` on the text of a case file. Its answer is the result file."""
    (folder / "case.toml").write_text(case)
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    arguments = "run", folder / "case.toml", "--output", folder / "out"
    run = process(*launcher, sys.executable, "-m", "dolfinx_let", *arguments, **environment)
    return run._replace(answer=json.loads((folder / "out" / "result.json").read_text()))


def side_by_side(jobs: Mapping[str, Callable[[], Run]], repeats: int) -> dict[str, Run]:
    """Return the median cost of each job. They take turns, so that a slow spell hits all alike."""
    rounds = [[job() for job in jobs.values()] for _ in range(repeats)]
    return {
        name: Run(median(r.time for r in runs), median(r.memory for r in runs), runs[0].answer)
        for name, runs in zip(jobs, zip(*rounds, strict=True), strict=True)
    }


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the median time of a call, after one that warms the caches."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times[1:])
