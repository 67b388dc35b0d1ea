"""``python -m dolfinx_let``, the same as ``dolfinx-let``."""

from dolfinx_let._cli import program

program()
