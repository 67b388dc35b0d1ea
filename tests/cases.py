"""Case files for the tests of the command."""

import json

from support import COMM, write

from dolfinx_let._cli import main

MATERIALS = """
[materials.resin]
model = "linear-elastic"
E = 1.0
nu = 0.2

[materials.glass]
model = "linear-elastic"
E = 10.0
nu = 0.3
"""

SPHERE = f"""
[cell]
size = [1.0, 1.0, 1.0]
cells = [8, 8, 8]
matrix = "resin"
{MATERIALS}
[[shapes]]
type = "sphere"
center = [0.5, 0.5, 0.5]
radius = 0.4
material = "glass"
"""


def run(folder, case, *flags, command="run"):
    """Run the command in this process. Return its exit status, and its result if it wrote one."""
    path, output = write(folder / "case.toml", case), folder / "out"
    status = main([command, str(path), "--output", str(output), *flags])
    COMM.Barrier()
    result = output / "result.json"
    return status, json.loads(result.read_text(encoding="utf-8")) if result.exists() else None
