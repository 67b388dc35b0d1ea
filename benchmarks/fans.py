"""The sphere in FANS (github.com/DataAnalyticsEngineering/FANS), version 0.6."""

import json
import re
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from measure import Run, process
from sphere import LOADS, PLASTIC, RTOL, Job

_MODELS = {
    "linear-elastic": "LinearElasticIsotropic",
    "neo-hookean": "CompressibleNeoHookean",
    "j2": "J2PlasticityNew_LinearIsotropicHardening",
}

# Small strains are Mandel vectors in the order xx, yy, zz, xy, xz, yz.
_ROWS, _COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
_MANDEL = np.sqrt([1, 1, 1, 2, 2, 2])


def _material(phase: int, law: str, E: float, nu: float) -> dict:
    values = {"bulk_modulus": E / (3 - 6 * nu), "shear_modulus": E / (2 + 2 * nu)}
    if law == "j2":
        values["yield_stress"] = PLASTIC["yield_stress"]
        values["isotropic_hardening_parameter"] = PLASTIC["hardening"]
    properties = {key: [value] for key, value in values.items()}
    return {"phases": [phase], "matmodel": _MODELS[law], "material_properties": properties}


def _loading(law: str) -> list[list[float]]:
    name, component, value, steps = LOADS[law]
    H = np.zeros((3, 3))
    H[component] = value / steps
    start, step = (np.eye(3), H) if name == "F" else (np.zeros(6), H[_ROWS, _COLUMNS] * _MANDEL)
    return [(start + k * step).ravel().tolist() for k in range(1, steps + 1)]


def prepare(executable: Path, job: Job, folder: Path, element: str = "HEX8") -> Callable[[], Run]:
    """Write the input of a job. Return what runs it, with the last mean stress as its answer."""
    folder = folder / f"fans-{type(job).__name__}-{job.law}-{job.n}-{element}"
    folder.mkdir(exist_ok=True)
    with h5py.File(folder / "voxels.h5", "w") as file:
        file["ms"] = job.voxels()
    path, finite = _loading(job.law), job.law == "neo-hookean"
    image = {"filepath": str(folder / "voxels.h5"), "datasetname": "/ms", "L": [1.0] * 3}
    inclusion = "linear-elastic" if job.law == "j2" else job.law
    settings = {
        "microstructure": image,
        "problem_type": "mechanical",
        "strain_type": "large" if finite else "small",
        "materials": [
            _material(0, job.law, **job.materials[0]),
            _material(1, inclusion, **job.materials[1]),
        ],
        "FE_type": element,
        "method": "cg",
    }

    def run(path: list, kind: str, tolerance: float, most: int, results: list[str]) -> Run:
        error = {"measure": "L2", "type": kind, "tolerance": tolerance}
        rest = {"error_parameters": error, "n_it": most, "macroscale_loading": [path]}
        (folder / "input.json").write_text(json.dumps(settings | rest | {"results": results}))
        return process(executable, folder / "input.json", folder / "results.h5")

    # Our tolerance refers to the first step's residual. FANS's relative one refers to that of each
    # step after extrapolation, which would be stricter. So it gets the same tolerance as a number.
    kind, tolerance = "relative", RTOL
    if len(path) > 1:
        printed = run(path[:1], kind, RTOL, 0, []).answer
        kind, tolerance = "absolute", RTOL * float(re.findall(r"1st iteration: +(\S+)", printed)[0])

    def solve() -> Run:
        done = run(path, kind, tolerance, 2000, ["stress_average"])
        if "it 2000 " in done.answer:
            raise RuntimeError(f"FANS did not converge on {job}")
        with h5py.File(folder / "results.h5") as file:
            values = file[f"ms_results/load0/time_step{len(path) - 1}/stress_average"][:]
        if finite:
            F = np.reshape(path[-1], (3, 3))
            return done._replace(answer=values.reshape(3, 3) @ F.T / np.linalg.det(F))
        stress = np.empty((3, 3))
        stress[_ROWS, _COLUMNS] = stress[_COLUMNS, _ROWS] = values / _MANDEL
        return done._replace(answer=stress)

    return solve
