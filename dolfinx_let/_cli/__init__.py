"""The ``dolfinx-let`` command."""

import argparse
import contextlib
import fcntl
import gc
import importlib
import io
import os
import signal
import stat
import sys
import termios
import time
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_let._errors import ConvergenceError, InputError
from dolfinx_let._parallel import is_relayed
from dolfinx_let._version import __version__

_BAD_INPUT, _NOT_CONVERGED, _FAILED, _INTERRUPTED = 2, 3, 1, 130

# The seconds that mpirun gets to read a last message, and then to pass it on.
_LONGEST_WAIT, _FORWARDING_TIME = 20.0, 0.2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dolfinx-let",
        description="Homogenise a composite without meshing its interfaces. Runs under mpirun too.",
        epilog="Exit status: 0 solved, 2 bad input, 3 not converged.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="solve a case file")
    converge = commands.add_parser("converge", help="refine and extrapolate to a tolerance")
    check = commands.add_parser("check", help="show what a case file means, without solving it")
    for command in (run, converge, check):
        command.add_argument("case", type=Path, help="the case file, in TOML")
        command.add_argument(
            "--output",
            "-o",
            type=Path,
            required=command is not check,
            default=Path(),
            metavar="DIR",
            help="the folder to write to",
        )
        command.add_argument(
            "--allow-code",
            action="store_true",
            help="compile and run the UMATs that the case names",
        )
    run.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    converge.add_argument(
        "--tolerance", type=float, default=1e-3, help="the relative error to reach"
    )
    converge.add_argument("--max-cells", type=int, metavar="N", help="the most cells along an axis")
    return parser


def _execute(arguments: argparse.Namespace) -> None:
    from dolfinx_let._cli.report import Report

    options = vars(arguments)
    name = options.pop("command")
    command = getattr(importlib.import_module(f"{__name__}.{name}"), name)
    report = Report(MPI.COMM_WORLD, options.pop("output"))
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = report.warn
        command(report, options.pop("case"), **options)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Only rank 0 prints."""
    comm = MPI.COMM_WORLD

    def complain(kind: str, message: object) -> None:
        if comm.rank == 0:
            print(f"{kind}: {message}", file=sys.stderr, flush=True)

    with contextlib.ExitStack() as stack:
        if comm.rank:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # PETSc takes a closed pipe, as after `| head`, and a scheduler's request to stop for a crash.
    for request in (signal.SIGPIPE, signal.SIGTERM):
        signal.signal(request, signal.SIG_DFL)

    try:
        _execute(arguments)
    except (InputError, ConvergenceError, ImportError) as error:
        bad_input = not isinstance(error, ConvergenceError)
        complain("error" if bad_input else "not converged", error)
        # mpirun may end all ranks as soon as one has failed, so wait until the message is out.
        comm.Barrier()
        return _BAD_INPUT if bad_input else _NOT_CONVERGED
    except KeyboardInterrupt:
        complain("stopped", "interrupted")
        return _abandon(comm, _INTERRUPTED)
    except Exception as error:
        out_of_memory = isinstance(error, MemoryError)
        if is_relayed(error):
            comm.Barrier()  # The rank that raised it prints it, and then ends this one.
        elif out_of_memory:
            print(f"error: out of memory; use a coarser grid. {error}", file=sys.stderr, flush=True)
        else:
            print(traceback.format_exc(), end="", file=sys.stderr, flush=True)
        return _abandon(comm, _BAD_INPUT if out_of_memory else _FAILED)
    return 0


def program() -> None:
    """Entry point of the ``dolfinx-let`` command."""
    # Searching the objects of Numba and SciPy for garbage, as they load and again at the exit,
    # would take a fifth of a small run.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def _abandon(comm: MPI.Comm, status: int) -> int:
    """End the other ranks too, which may be waiting for this one."""
    if comm.size > 1:
        _wait_until_read(sys.stderr)
        comm.Abort(status)
    return status


def _wait_until_read(stream: Any) -> None:
    """Wait for mpirun to empty the pipe behind ``stream``: an abort discards what is left in it."""
    deadline, unread = time.monotonic() + _LONGEST_WAIT, bytearray(4)
    with contextlib.suppress(OSError, ValueError):
        while stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode) and time.monotonic() < deadline:
            fcntl.ioctl(stream.fileno(), termios.FIONREAD, unread)
            if not any(unread):
                break
            time.sleep(0.01)
    time.sleep(_FORWARDING_TIME)
