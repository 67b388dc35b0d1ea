"""The two errors that the package raises on purpose."""


class InputError(ValueError):
    """The input describes nothing that can be solved. Raised on every rank."""


class ConvergenceError(RuntimeError):
    """No equilibrium was found, and the last converged state is kept. Raised on every rank."""
