"""The loads of a case, with what is written after each step."""

import json
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_let._cli.report import CHECKPOINT, FIELDS, Report
from dolfinx_let._errors import InputError
from dolfinx_let._homogenization.step import Step
from dolfinx_let._homogenization.unit_cell import UnitCell
from dolfinx_let._io.case.case_file import Case
from dolfinx_let._io.checkpoint import MANIFEST, load_checkpoint, read_manifest, write_checkpoint
from dolfinx_let._io.files import writing
from dolfinx_let._io.writers.results import step_entry, write_response
from dolfinx_let._materials.protocol import CONDUCTION
from dolfinx_let._parallel import collective
from dolfinx_let._solvers.stepping import step_ends

# A checkpoint follows a step once the solving since the last has taken this many times its cost.
_WORK_FOR_EACH_CHECKPOINT = 20


class LoadPath:
    """Takes a cell through the loads of a case, from the start or from a checkpoint.

    Attributes:
        entries: The converged steps, as they are stored.
    """

    def __init__(self, case: Case, cell: UnitCell, report: Report) -> None:
        self._case, self._cell, self._report = case, cell, report
        self._checkpoint = report.folder / CHECKPOINT
        self._total = sum(load["steps"] for load in case.loads)
        physics = {key: value for key, value in case.table.items() if key.lower() != "output"}
        self._physics = json.loads(json.dumps(physics, default=str))
        self._due = 0.0
        self.entries: list[dict[str, Any]] = []

    def resume(self) -> bool:
        """Go back to the checkpoint, and return whether there was one."""
        comm = self._report.comm
        if not comm.bcast((self._checkpoint / MANIFEST).exists()):
            self._report.say(f"There is no checkpoint in {self._report.folder}; starting anew.")
            return False
        with collective(comm):
            run = read_manifest(self._checkpoint)["run"] or {"case": {}}
        stored, present = run["case"], self._physics
        if changed := sorted(
            key for key in stored | present if stored.get(key) != present.get(key)
        ):
            raise InputError(
                f"cannot resume: the case has changed in [{'], ['.join(changed)}] since the "
                "checkpoint. Restore it, or run without --resume to start anew"
            )
        load_checkpoint(self._cell, self._checkpoint)
        self.entries += run["steps"]
        self._report.say(f"Resuming after step {len(self.entries)} of {self._total}.")
        return True

    def follow(self) -> None:
        """Solve the steps that remain."""
        end = 0
        for load in self._case.loads:
            end += load["steps"]
            if (left := end - len(self.entries)) > 0:
                done = np.append(0, step_ends(load["steps"], load.get("growth", 1)))[-1 - left]
                duration = load.get("duration", 1.0) * (1 - done)
                self._cell.load(
                    **load | {"steps": left, "duration": duration}, callback=self._record
                )

    def _record(self, step: Step) -> None:
        case, cell, comm, folder = self._case, self._cell, self._report.comm, self._report.folder
        entry = step_entry(
            step, case.layout.kinematics, any("temperature" in load for load in case.loads)
        )
        if case.output.averages:
            entry["phases"] = self._averages()
        self.entries.append(entry)
        last = len(self.entries) == self._total
        if case.output.fields and (last or len(self.entries) % case.output.every == 0):
            from dolfinx_let._io.writers.paraview import FieldWriter

            FieldWriter(folder / f"{FIELDS}.pvd", case.materials, append=True).write(cell)
        if last or comm.bcast(perf_counter() >= self._due):
            start = perf_counter()
            self.write_response()
            if case.output.checkpoint and self._total > 1:
                write_checkpoint(
                    cell, self._checkpoint, {"case": self._physics, "steps": self.entries}
                )
            self._due = perf_counter() + _WORK_FOR_EACH_CHECKPOINT * (perf_counter() - start)

    def write_response(self) -> None:
        """Write the steps so far as a table."""
        with writing(self._report.comm, self._report.folder) as root:
            if root and self.entries:
                write_response(self._report.folder, self.entries)

    def _averages(self) -> dict[str, Any]:
        averages, result = self._cell.averages(), {}
        for name, material in self._case.materials.items():
            if material in averages:
                strain, stress = averages[material]
                if self._case.layout.kinematics == CONDUCTION:
                    result[name] = {"gradient": strain.tolist(), "flux": (-stress).tolist()}
                else:
                    result[name] = {"strain": strain.tolist(), "stress": stress.tolist()}
        return result
