"""``dolfinx-let check``."""

from pathlib import Path

from dolfinx_let._cli.report import Report, named_fractions
from dolfinx_let._cli.summary import format_size, fraction_lines
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._homogenization.memory import peak_memory
from dolfinx_let._homogenization.unit_cell import UnitCell, core_of
from dolfinx_let._io.case.case_file import read_case
from dolfinx_let._io.writers.slices import geometry_fields, slice_figure


def check(report: Report, case_file: Path, allow_code: bool) -> None:
    """Cut the cells, and print and draw what they hold. Nothing is solved."""
    comm = report.comm
    case = read_case(comm, case_file, allow_code)
    cell = UnitCell(case.domain, case.composite, **case.options)
    core = core_of(cell)
    total, (cut, laminates), splits = (
        core.backend.cell_count,
        core.cut_cells(),
        core.options["method"] == "split",
    )
    if isinstance(case.domain, Grid):
        cells = "×".join(map(str, case.domain.cells))
    else:
        cells = f"{total} of type {case.domain.topology.cell_name()}"
    size = case.size
    steps, output = sum(load["steps"] for load in case.loads), case.output
    memory = peak_memory(
        comm, core.points, not steps, output.checkpoint and steps > 1, output.fields or output.plots
    )
    options = {k: v for k, v in core.options.items() if v and (k != "plane" or len(size) == 2)}
    if splits:
        options = {
            k: v for k, v in options.items() if k not in ("fractions", "integration", "fbar")
        }
    facts = {
        "Size": format_size(size),
        "Cells": cells,
        **({"Grains": grains.count} if (grains := core.points.model.grains) else {}),
        "Cut cells": f"{cut} ({100 * cut / total:.1f} %)"
        + f": {cut - laminates} split, {laminates} left as laminates" * splits,
        "Options": ", ".join(f"{k} = {str(v).lower()}" for k, v in options.items()),
        "Task": f"{steps} load steps" if steps else "effective properties",
        "Memory needed": f"about {memory / 1e9:.{2 if memory < 1e9 else 1}f} GB",
    }
    lines = [f"{name:<15}{value}" for name, value in facts.items()]
    report.say("\n".join([*lines, "", *fraction_lines(named_fractions(case, cell.fractions))]))

    snapshot = core.snapshot(case.materials, fields=False)
    report.begin(keep=True)
    report.picture(
        name := f"{case_file.stem}-check", slice_figure(snapshot, geometry_fields(snapshot))
    )
    report.say(f"\nA slice is in {report.folder / name}.png")
