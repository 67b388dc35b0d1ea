"""result.json."""

import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import basix
from petsc4py import PETSc

from dolfinx_let._homogenization.step import Step
from dolfinx_let._io.files import replacing
from dolfinx_let._materials.protocol import FINITE_STRAIN
from dolfinx_let._version import __version__

FORMAT = 1
RESULT = "result.json"


def step_entry(step: Step) -> dict[str, Any]:
    """Return a load step as it is stored."""
    if step._kinematics == FINITE_STRAIN:
        tensors = {"F": step.F, "P": step.P, "stress": step.stress}
    else:
        tensors = {"strain": step.strain, "stress": step.stress}
    lists = {name: tensor.tolist() for name, tensor in tensors.items()}
    return {"time": step.time, **lists, "iterations": step.iterations}


def versions() -> dict[str, str]:
    """Return the versions of what a result depends on."""
    return {
        "dolfinx_let": __version__,
        "python": platform.python_version(),
        "fenicsx": basix.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        **{name: metadata.version(name) for name in ("numpy", "scipy", "numba")},
    }


def set_aside(folder: Path, patterns: list[str]) -> Path | None:
    """Move an earlier run's files into a new subfolder, and return that if there were any."""
    earlier = sorted({path for pattern in patterns for path in folder.glob(pattern)})
    if not earlier:
        return None
    number = 1
    while (target := folder / f"previous-{number}").exists():
        number += 1
    target.mkdir()
    for path in earlier:
        path.rename(target / path.name)
    return target


def write_result(folder: Path, result: dict[str, Any]) -> None:
    """Write ``result.json`` whole, or not at all."""
    text = json.dumps({"format": FORMAT} | result, indent=1, ensure_ascii=False, default=str)
    with replacing(folder / RESULT) as path:
        path.write_text(text + "\n", encoding="utf-8")
