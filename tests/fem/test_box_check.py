"""A unit cell needs a mesh of a box, which may have pores."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import mesh
from support import COMM, unit_mesh

import dolfinx_let as let

SOLID = let.Conductor(k=1)


def mapped(kind, matrix):
    domain = unit_mesh(kind, 3)
    x = domain.geometry.x[:, : len(matrix)]
    x[:] = x @ matrix
    return domain


def polygon(sides):
    """A regular polygon with an edge across each axis."""
    k = np.arange(sides)
    angles = 2 * np.pi * (k + 0.5) / sides
    x = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells, own = (
        np.column_stack([k, np.roll(k, -1), 0 * k + sides]),
        slice(None if COMM.rank == 0 else 0),
    )
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(COMM, cells[own], element, x[own])


@pytest.mark.parametrize("boundary", ["periodic", "displacement", "traction"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: mapped("triangle", [[1, 0], [0.5, 0.8]]),
        lambda: mapped("quadrilateral", [[0.8, 0.6], [-0.6, 0.8]]),
        lambda: mapped("hexahedron", [[1, 0, 0], [0, 1, 0], [0, 0.01, 1]]),
        lambda: mapped("tetrahedron", [[1, 0, 0], [0, 0.8, 0.6], [0, -0.6, 0.8]]),
        lambda: polygon(32),
    ],
    ids=["parallelogram", "turned square", "sheared cube", "turned cube", "disc"],
)
def test_a_mesh_that_is_not_a_box_is_refused(make, boundary):
    with pytest.raises(let.InputError, match="the mesh is not a box: it has no flat face at"):
        let.UnitCell(make(), SOLID, boundary=boundary)


@pytest.mark.parametrize("boundary", ["periodic", "displacement"])
@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_pores_may_take_most_of_each_face(kind, boundary):
    whole = unit_mesh(kind, 5)
    dim = whole.topology.dim

    def in_struts(x):
        return (np.abs(x[:dim] - 0.5) < 0.11).sum(axis=0) >= dim - 1

    struts = mesh.create_submesh(whole, dim, mesh.locate_entities(whole, dim, in_struts))[0]
    k = let.UnitCell(struts, SOLID, boundary=boundary).conductivity()[0, 0]
    # One strut alone conducts less, and all of the solid in parallel conducts more.
    assert 0.2 ** (dim - 1) < k < (1 + 4 * dim) / 5**dim


def test_an_octagon_is_a_box_with_a_pore_at_its_corners():
    assert 0.5 < let.UnitCell(polygon(8), SOLID).conductivity()[0, 0] < 2 * (2**0.5 - 1)
