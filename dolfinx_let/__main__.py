"""``python -m dolfinx_let`` is the same as ``dolfinx-let``."""

import sys

from dolfinx_let._cli import main

sys.exit(main())
