"""Calling VTK so that its failures are exceptions, not lines on the terminal."""

import re
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def vtk_errors(*, warnings_too: bool = False) -> Iterator[None]:
    """Raise an OSError if VTK reports an error in the block or, if asked, a warning."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(window)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)
    kinds = "ERROR|Warning" if warnings_too else "ERROR"
    if found := re.search(rf"(?:{kinds}).*\n(?:.*?\): )?(.*)", window.GetOutput() or ""):
        raise OSError(found[1].strip())
