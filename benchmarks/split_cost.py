"""What split cells cost beside LET, on the twelve spheres at a contrast of 25."""

import json
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench import Bench, Row, against
from measure import Run, process

_SCRIPT = Path(__file__).with_name("packs.py")


def _run(n: int, law: str, **options: object) -> Run:
    return process(sys.executable, _SCRIPT, n, law, json.dumps(options))


def split(bench: Bench) -> Iterator[Row]:
    """A linear solve on 64³ cells, and the iterations on several grids."""
    counts = [_run(n, "linear", method="split").answer.split()[0] for n in (24, 32, 48, 64, 96)]
    yield Row("Iterations of split cells on 24³, 32³, 48³, 64³, 96³", ", ".join(counts), "", "", "")
    ways = {"split": {"method": "split"}, "LET": {}, "LET, exact": {"fractions": "exact"}}
    runs = bench.compare("linear", {k: partial(_run, 64, "linear", **v) for k, v in ways.items()})
    own = runs.pop("split")
    for name, other in runs.items():
        yield against(f"Split cells against {name}, linear, 64³", own.time, other.time, "≤ 2.5")
        yield against("The same, memory", own.memory / 1e6, other.memory / 1e6, "≤ 2", "MB")


def split_plastic(bench: Bench) -> Iterator[Row]:
    """Two steps in a J2 matrix on 64³ cells. LET has F-bar, without which it locks."""
    ways = {"split": {"method": "split"}, "LET": {"fbar": True}}
    for options in ways.values():
        _run(8, "plastic", **options)
    runs = bench.compare("J2", {k: partial(_run, 64, "plastic", **v) for k, v in ways.items()})
    yield against("Split cells against LET, J2, 64³", runs["split"].time, runs["LET"].time, "≤ 1.5")
