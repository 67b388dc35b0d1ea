"""A progress bar on terminals, fed by the package's log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Handler(logging.Handler):
    def __init__(self, bar: Any) -> None:
        super().__init__()
        self._bar, self._stage = bar, ""
        self._task = bar.add_task("Cutting the cells", total=None, detail="")

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "stage"):
            self._stage = f"{record.getMessage()}: "
        elif hasattr(record, "progress"):
            done, total = record.progress
            self._bar.update(
                self._task,
                description=self._stage + record.getMessage(),
                completed=done,
                total=total,
            )
        else:
            self._bar.update(self._task, detail=record.getMessage())


@contextmanager
def progress_bar(shown: bool) -> Iterator[None]:
    """Show what the solver is doing while the block runs, if standard error is a terminal."""
    if not shown or not sys.stderr.isatty():
        yield
        return
    from rich import console, progress

    log = logging.getLogger("dolfinx_let")
    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(20),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[detail]}", style="dim", markup=False),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        handler, level = _Handler(bar), log.level
        log.addHandler(handler)
        log.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
