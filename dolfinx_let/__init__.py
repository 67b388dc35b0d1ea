"""Heterogeneous materials in FEniCSx, without meshing their interfaces.

``__all__`` is the whole public interface, and is listed in ``__init__.pyi``. Every other name is
private.
"""

import lazy_loader as _lazy_loader

from dolfinx_let._requirements import require_fenicsx as _require_fenicsx
from dolfinx_let._version import __version__ as __version__

_require_fenicsx()

# Each name is loaded when first used, so that a run on a grid never waits for DOLFINx or JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
