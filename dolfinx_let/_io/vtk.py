"""Calling VTK so that its failures are exceptions, not lines on the terminal."""

import re
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def vtk_errors() -> Iterator[None]:
    """Raise an OSError if VTK reports an error in the block."""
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
    if found := re.search(r"ERROR.*\n(?:.*?\): )?(.*)", window.GetOutput() or ""):
        raise OSError(found[1].strip())
