"""The errors and the warning that the package raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input describes nothing that can be solved. Raised on every rank."""


class ConvergenceError(RuntimeError):
    """No equilibrium was found, and the last converged state is kept. Raised on every rank."""


class MissedShapeWarning(UserWarning):
    """A shape has no effect on the discrete model."""


@contextmanager
def within(where: str) -> Iterator[None]:
    """Say where in the input an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
