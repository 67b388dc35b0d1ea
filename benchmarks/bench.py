"""What the parts of the speed benchmark share."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import fans
from measure import Run, side_by_side
from sphere import Job


class Row(NamedTuple):
    """A line of the table."""

    work: str
    ours: str
    other: str
    ratio: str
    target: str


def against(work: str, ours: float, other: float, target: str = "", unit: str = "s") -> Row:
    """Return the line that compares two costs."""
    own, theirs = (f"{cost:.{'3g' if cost < 1000 else '0f'}} {unit}" for cost in (ours, other))
    return Row(work, own, theirs, f"{ours / other:.2f}", target)


@dataclass(frozen=True)
class Bench:
    """FANS if there is one, the repeats, a folder for scratch files, and one for the plots."""

    fans: Path | None
    repeats: int
    folder: Path
    output: Path

    def fans_job(self, job: Job, element: str = "HEX8") -> dict[str, Callable[[], Run]]:
        """Return the job in FANS by that name, or nothing."""
        return {"FANS": fans.prepare(self.fans, job, self.folder, element)} if self.fans else {}

    def compare(
        self, name: str, jobs: Mapping[Any, Callable[[], Run]], times: int = 1
    ) -> dict[Any, Run]:
        """Run jobs side by side, ``times`` as often as usual."""
        runs = side_by_side(jobs, times * self.repeats)
        costs = (f"{key} {run.time:.2f} s, {run.memory / 1e6:.0f} MB" for key, run in runs.items())
        print(f"  {name}: {'; '.join(costs)}", file=sys.stderr)
        return runs
