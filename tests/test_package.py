import pytest
from support import python

import dolfinx_let as let

pytestmark = pytest.mark.serial


def test_every_public_name_loads_and_is_documented():
    for name in let.__all__:
        assert getattr(let, name).__doc__


def test_a_missing_fenicsx_is_explained():
    process = python("-c", "import sys; sys.modules['dolfinx'] = None; import dolfinx_let")
    assert "Cannot find dolfinx" in process.stderr
    assert "pip install" in process.stderr


def test_a_grid_run_does_not_load_dolfinx():
    script = """
import sys, dolfinx_let as let
let.UnitCell(let.Grid((1, 1), 2), let.LinearElastic(E=1, nu=0)).stiffness()
print(sorted({'dolfinx', 'ufl', 'jax', 'gmsh', 'matplotlib'} & sys.modules.keys()))
"""
    assert python("-c", script).stdout.strip() == "[]"
