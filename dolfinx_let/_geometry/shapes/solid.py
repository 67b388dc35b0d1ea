"""The solid that closed shells bound: their union, less their cavities. Manifold computes it."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_let._arrays import Floats
from dolfinx_let._geometry.shapes.shells import Shell, area_vectors
from dolfinx_let._geometry.shapes.triangle_tree import WindingNumbers


class Solid(NamedTuple):
    """The boundary of a solid.

    Attributes:
        faces: The corners of its triangles, ``(n, 3, 3)``.
        winding: Is positive inside.
        margin: How far from the faces ``winding`` may be wrong.
    """

    faces: Floats
    winding: WindingNumbers
    margin: float


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _grown(shell: Shell, distance: float) -> Any:
    """Move a shell's vertices out along their normals. Each carries its true position."""
    from manifold3d import Manifold, Mesh64

    corners = shell.points[shell.triangles]
    sides = _unit(np.roll(corners, -1, axis=1) - corners)
    angles = np.arccos(np.clip(-(sides * np.roll(sides, 1, axis=1)).sum(axis=2), -1, 1))
    areas = area_vectors(corners)
    areas[angles.max(axis=1) > np.pi - 1e-4] = 0  # The normal of a needle is round-off.
    normals = np.zeros_like(shell.points)
    np.add.at(normals, shell.triangles, angles[..., None] * _unit(areas)[:, None])
    moved = shell.points + distance * _unit(normals)
    vertices = np.hstack([moved, shell.points])
    return Manifold(Mesh64(vertices, shell.triangles.astype(np.uint64, order="C")))


def _nesting(
    shells: list[Shell], grown: list[Any], round_off: float
) -> tuple[list[set[int]], set[int]]:
    """Return the shells that each lies wholly inside, and the cavities that touch their wall."""
    lower = np.array([shell.points.min(axis=0) for shell in shells])
    upper = np.array([shell.points.max(axis=0) for shell in shells])
    containers: list[set[int]] = [set() for _ in shells]
    pockets = set()
    for k, outer in enumerate(grown):
        boxed = ((lower >= lower[k] - round_off) & (upper <= upper[k] + round_off)).all(axis=1)
        for j in np.flatnonzero(boxed).tolist():
            if grown[j].volume() >= (1 - 1e-9) * outer.volume():
                continue
            if (_grown(shells[j], 4 * round_off) - outer).is_empty():
                containers[j].add(k)
            # A shell that touches the other is one body with it, unless it alone faces inwards.
            elif (
                shells[k].facing > 0 > shells[j].facing
                and (_grown(shells[j], -round_off) - outer).is_empty()
            ):
                containers[j].add(k)
                pockets.add(j)
    return containers, pockets


def _union(bodies: list[Any]) -> Any:
    from manifold3d import Manifold, OpType

    return Manifold.batch_boolean(bodies, OpType.Add)


def _solid(closed: Floats, faces: Floats, margin: float, round_off: float) -> Solid:
    """Drop the faces that have solid on both sides, as where a shell touches itself."""
    winding = WindingNumbers(closed)
    outside = closed.mean(axis=1) + round_off / 100 * _unit(area_vectors(closed))
    return Solid(faces[winding(outside) <= 0], winding, margin)


def solid_of(shells: list[Shell], round_off: float) -> Solid:
    """Unite shells that cross, or touch within ``round_off``. One inside another is a cavity."""
    # Shells that touch overlap once they have grown, so no film is left between them.
    grown = [_grown(shell, round_off) for shell in shells]
    containers, pockets = _nesting(shells, grown, round_off)
    depths, margin = [len(around) for around in containers], round_off
    if any(depths):
        # A body on the wall of a cavity must outgrow it, and a pocket must outgrow its wall.
        factors = [6 if k in pockets else 1 if depth % 2 else 3 for k, depth in enumerate(depths)]
        grown = [_grown(shell, f * round_off) for shell, f in zip(shells, factors, strict=True)]
        margin *= max(factors)
    bodies = list(grown)
    cavities: list[list[Any]] = [[] for _ in shells]
    for k in np.argsort(depths)[::-1]:
        if cavities[k]:
            bodies[k] = grown[k] - _union(cavities[k])
        for outer in containers[k].difference(*(containers[j] for j in containers[k])):
            cavities[outer].append(bodies[k])
    whole = _union([body for body, depth in zip(bodies, depths, strict=True) if depth == 0])

    area = sum(body.surface_area() for body in grown)
    if abs(whole.surface_area() - area) < 1e-10 * area:
        # No shells meet, so they stay exactly as they are.
        faces = np.concatenate(
            [s.points[s.triangles[:, :: (-1) ** d]] for s, d in zip(shells, depths, strict=True)]
        )
        return _solid(faces, faces, 0.0, round_off)
    mesh = whole.to_mesh64()
    corners = np.array(mesh.vert_properties)[np.array(mesh.tri_verts)]
    return _solid(corners[..., :3], corners[..., 3:], margin, round_off)
