"""STL files as other programs write them, and the solids that their shells bound."""

import itertools
import pickle

import numpy as np
import pytest
from support import GLASS, cell_of, write

import dolfinx_let as let

pytestmark = pytest.mark.serial

QUADS = np.array(
    [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
)
TURNED = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
POINTS = np.random.default_rng(2).uniform(-0.5, 4.5, (500, 3))


def box(lower, upper, other_diagonals=False):
    """Triangles that face outwards."""
    corners = np.array(list(itertools.product(*zip(lower, upper, strict=True))), float)
    quads = np.roll(QUADS, 1, axis=1) if other_diagonals else QUADS
    return corners[quads[:, [(0, 1, 2), (0, 2, 3)]].reshape(-1, 3)]


def cubes(*lower):
    return [box(corner, np.add(corner, 1)) for corner in lower]


def text(triangles):
    loops = ("".join(f"vertex {x:g} {y:g} {z:g}\n" for x, y, z in t) for t in triangles)
    facets = "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
    return f"solid a\n{facets}endsolid a\n"


def binary(triangles, header=b"", count=None):
    records = b"".join(bytes(12) + t.astype("<f4").tobytes() + bytes(2) for t in triangles)
    return (
        header.ljust(80) + np.uint32(len(triangles) if count is None else count).tobytes() + records
    )


def surface(folder, content, **options):
    return let.read_surface(write(folder / "a.stl", content), **options)


def distance_to_voxels(x, solid):
    """The signed distance to the unit cubes where ``solid``, of shape (4, 4, 4), is true."""
    solid = np.pad(solid, 1)
    centers = np.indices(solid.shape).reshape(3, -1).T - 0.5
    gaps = np.linalg.norm(np.maximum(np.abs(x[:, None] - centers) - 0.5, 0), axis=2)
    return gaps[:, solid.ravel()].min(axis=1) - gaps[:, ~solid.ravel()].min(axis=1)


def voxels(*boxes):
    """Add and remove boxes, each given by its lower and upper corner and whether it is solid."""
    solid = np.zeros((4, 4, 4), dtype=bool)
    for lower, upper, value in boxes:
        solid[tuple(map(slice, lower, upper))] = value
    return solid


CUBE = box((0, 0, 0), (2, 2, 2))
NOISY = CUBE + np.random.default_rng(0).uniform(-1e-6, 1e-6, CUBE.shape)
NEEDLES = np.array([[(0, 0, 0), (0, 0, 0), (2, 2, 2)], [(0, 0, 0), (1, 0, 0), (2, 0, 0)]])
SAVED = {
    "upper case": text(CUBE).upper(),
    "byte-order mark": text(CUBE).replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": text(CUBE).encode("utf-16"),
    "odd name": text(CUBE).replace("solid a", "solid Körper vertex").encode("cp1252"),
    "one line": text(CUBE).replace("\n", " "),
    "a solid for each side": "".join(map(text, CUBE.reshape(6, 2, 3, 3))),
    "binary that starts with solid": binary(CUBE, b"solid a"),
    "binary without a count": binary(CUBE, count=0),
    "binary with padding": binary(CUBE) + bytes(3),
    "round-off": binary(NOISY),
    "degenerate": text([*CUBE, *NEEDLES]),
    "duplicate": text([*CUBE, CUBE[3], CUBE[5, ::-1]]),
    "all twice": text(np.repeat(CUBE, 2, axis=0)),
    "both sides": text([*CUBE, *CUBE[:, ::-1]]),
    "all at once": binary([*NOISY, CUBE[3], *NEEDLES]),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_cube_reads_the_same_however_it_was_saved(folder, name):
    expected = distance_to_voxels(POINTS, voxels(((0, 0, 0), (2, 2, 2), True)))
    np.testing.assert_allclose(surface(folder, SAVED[name])(POINTS.T), expected, atol=3e-6)


ALL, CORE = ((0, 0, 0), (4, 4, 4), True), ((1, 1, 1), (3, 3, 3), False)
BODIES = {
    "crossing": [((0, 1, 1), (4, 3, 3), True), ((1, 0, 1), (3, 4, 3), True)],
    "resting": [((0, 0, 0), (4, 4, 2), True), ((1, 1, 2), (3, 3, 4), True)],
    "sharing a face": [((0, 0, 0), (2, 2, 2), True), ((2, 0, 0), (4, 2, 2), True)],
    "sharing an edge": [((0, 0, 0), (2, 2, 2), True), ((2, 2, 0), (4, 4, 2), True)],
    "sharing a vertex": [((0, 0, 0), (2, 2, 2), True), ((2, 2, 2), (4, 4, 4), True)],
    "an elbow": [((0, 0, 0), (4, 1, 1), True), ((0, 0, 0), (1, 4, 1), True)],
    "flush inside": [((0, 0, 0), (2, 2, 4), True), ((0, 0, 0), (2, 2, 2), True)],
    "a cavity": [ALL, CORE],
    "crossing cavities": [ALL, ((1, 1, 1), (3, 2, 2), False), ((1, 1, 1), (2, 3, 2), False)],
    "a rod through a cavity": [ALL, CORE, ((0, 1, 1), (4, 2, 2), True)],
}


@pytest.mark.parametrize("turn", [np.eye(3), TURNED], ids=["aligned", "turned"])
@pytest.mark.parametrize("other_diagonals", [False, True])
@pytest.mark.parametrize("name", BODIES)
def test_shells_are_united_with_no_interface_between_them(folder, name, other_diagonals, turn):
    shells = [box(*b[:2], other_diagonals and k > 0) @ turn for k, b in enumerate(BODIES[name])]
    shape = surface(folder, "".join(map(text, shells)))
    expected = distance_to_voxels(POINTS, voxels(*BODIES[name]))
    np.testing.assert_allclose(shape((POINTS @ turn).T), expected, atol=2e-4)


@pytest.mark.parametrize("order", ["as written", "flipped", "shuffled"])
def test_many_cubes_that_share_faces_edges_and_vertices_are_one_solid(folder, order):
    rng = np.random.default_rng(3)
    solid = rng.random((4, 4, 4)) < 0.6
    triangles = np.concatenate(cubes(*np.argwhere(solid)))
    if order == "flipped":
        flip = rng.random(len(triangles)) < 0.5
        triangles[flip] = triangles[flip, ::-1]
    if order == "shuffled":
        triangles = rng.permutation(triangles)
    shape = surface(folder, binary(triangles))
    np.testing.assert_allclose(shape(POINTS.T), distance_to_voxels(POINTS, solid), atol=2e-4)


def test_a_shell_in_a_cavity_is_an_island(folder):
    shape = surface(folder, text(np.concatenate([box([-r] * 3, [r] * 3) for r in (2, 3, 1)])))
    np.testing.assert_allclose(shape([[0, 1.5, 2.5, 3.5], [0] * 4]), [-1, 0.5, -0.5, 0.5])


def test_a_shell_that_alone_faces_inwards_is_a_cavity_even_where_it_touches(folder):
    pocket = (1, 1, 0), (3, 3, 2)
    shape = surface(folder, text([*box(*ALL[:2]), *box(*pocket)[:, ::-1]]))
    expected = distance_to_voxels(POINTS, voxels(ALL, (*pocket, False)))
    np.testing.assert_allclose(shape(POINTS.T), expected, atol=2e-4)


@pytest.mark.parametrize("fractions", ["nodal", "exact"])
def test_a_block_that_rests_on_another_has_the_volume_of_both(folder, fractions):
    stack = [*box((2, 2, 2), (8, 8, 5)), *box((3, 3, 5), (7, 7, 8))]
    cell = cell_of((10, 10, 10), surface(folder, text(stack), scale=0.1), fractions=fractions)
    assert cell.fractions[GLASS] == pytest.approx(0.156, rel=1e-5)


def test_a_surface_survives_pickling(folder):
    shape = surface(folder, text(np.concatenate(cubes((0, 0, 0), (0.5, 0.5, 0.5)))))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(shape))(POINTS.T), shape(POINTS.T))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (binary(CUBE)[:-10], "cut off"),
        (text(CUBE)[:-100], "not closed: 3 edges"),
        (text(CUBE).replace("vertex 0 0 0\n", "", 1), "facet 1 must have three vertices"),
        (text(CUBE).replace("vertex 0", "vertex O", 1), "facet 1 has a coordinate that is not"),
        (text(CUBE).replace("vertex 0", "vertex nan", 1), "not finite"),
        (text(CUBE * (1, 1, 0)), "encloses no volume"),
        (text([]), "no triangles"),
    ],
    ids=range(7),
)
def test_a_damaged_surface_is_refused_with_the_cause(folder, content, message):
    with pytest.raises(let.InputError, match=message):
        surface(folder, content)
