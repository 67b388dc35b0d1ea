"""Shapes of many parts or of a repeating pattern."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from dolfinx_let._arrays import (
    Floats,
    array,
    direction,
    each_axis,
    flag,
    freeze,
    lengths,
    number,
    point,
    positive,
)
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.shapes.primitives import Cylinder, Sphere
from dolfinx_let._geometry.shapes.shape import Bounds, Lattice, Shape, Tiling, union


class _Group(Shape):
    """Parts that each get their own level set, so that two may cut one cell."""

    def _level_set(self, x: Floats) -> Floats:
        return reduce(np.minimum, (part._level_set(x) for part in self._parts()))

    def _bounds(self, dim: int) -> Bounds:
        return union(self._parts())._bounds(dim)

    def _tiled(self, lattice: Lattice) -> Shape:
        return union(self._parts())._tiled(lattice)


@dataclass(frozen=True, eq=False)
class Collection(_Group):
    """Any shapes of one dimension."""

    shapes: list[Shape]

    def _dim(self) -> int | None:
        return self.shapes[0]._dim()

    def _parts(self) -> list[Shape]:
        return self.shapes

    def __repr__(self) -> str:
        return f"<{len(self.shapes)} shapes>"


@dataclass(frozen=True, eq=False)
class Spheres(_Group):
    """Many spheres or discs. Each costs time only in the cells near it.

    Attributes:
        centers: One row for each.
        radii: One number for each, or one for all.
    """

    centers: Any
    radii: Any

    def __post_init__(self) -> None:
        centers = array("centers", self.centers)
        if centers.ndim != 2 or centers.shape[1] not in (2, 3) or not len(centers):
            raise InputError(
                f"centers must be rows of 2 or 3 numbers, not of shape {centers.shape}"
            )
        radii = array("radii", each_axis(self.radii, len(centers)))
        if radii.shape != centers.shape[:1] or (radii <= 0).any():
            raise InputError(f"radii must be 1 or {len(centers)} positive numbers")
        freeze(self, centers=centers, radii=radii)

    def _dim(self) -> int:
        return self.centers.shape[1]

    def _parts(self) -> list[Shape]:
        return [Sphere(*pair) for pair in zip(self.centers, self.radii, strict=True)]

    def __repr__(self) -> str:
        radii = " to ".join(dict.fromkeys(f"{r:.4g}" for r in (self.radii.min(), self.radii.max())))
        return f"<{len(self.radii)} Spheres of radius {radii}>"


@dataclass(frozen=True, eq=False)
class Fibers(_Group):
    """Many straight fibres of one size, with flat ends.

    Attributes:
        centers: One row for each.
        directions: One row for each.
        radius: Their radius.
        length: Their length.
    """

    centers: Any
    directions: Any
    radius: float
    length: float

    def __post_init__(self) -> None:
        centers, directions = array("centers", self.centers), array("directions", self.directions)
        if centers.shape[1:] != (3,) or directions.shape != centers.shape or not len(centers):
            raise InputError("centers and directions must each have a row of 3 numbers for a fibre")
        units = array("directions", [direction("a direction", row) for row in directions])
        freeze(self, centers=centers, directions=units)
        freeze(self, radius=positive("radius", self.radius), length=positive("length", self.length))

    @property
    def orientation_tensor(self) -> Floats:
        """The mean of p ⊗ p over the directions p."""
        return self.directions.T @ self.directions / len(self.directions)

    def _dim(self) -> int:
        return 3

    def _parts(self) -> list[Shape]:
        pairs = zip(self.centers, self.directions, strict=True)
        return [Cylinder(*pair, self.radius, self.length) for pair in pairs]

    def __repr__(self) -> str:
        size = f"radius {self.radius:.4g} and length {self.length:.4g}"
        return f"<{len(self.centers)} Fibers of {size}>"


@dataclass(frozen=True, eq=False)
class Weave(_Group):
    """The paper's plain weave: two fibres along x and two along y, undulating in z.

    The defaults have the paper's proportions, and need a cell at least 0.31 ``period`` thick.

    Attributes:
        center: The middle of the pattern, between the fibres.
        period: The length L after which it repeats along x and y.
        radii: The semi-axes of a fibre's section, in the plane and along z. By default
            (0.175, 0.055) L.
        amplitude: The height of a fibre's centreline at a crossing. By default 0.1 L.
    """

    center: Any
    period: float
    radii: Any = None
    amplitude: float | None = None

    def __post_init__(self) -> None:
        L = positive("period", self.period)
        radii = (0.175 * L, 0.055 * L) if self.radii is None else self.radii
        amplitude = 0.1 * L if self.amplitude is None else number("amplitude", self.amplitude)
        freeze(self, center=point("center", self.center, 3), period=L, amplitude=amplitude)
        freeze(self, radii=lengths("radii", radii, 2))

    def _dim(self) -> int:
        return 3

    def _parts(self) -> list[Shape]:
        return [_Fibre(self, along, side) for along in (0, 1) for side in (1, -1)]


@dataclass(frozen=True, eq=False)
class _Fibre(Shape):
    weave: Weave
    along: int
    side: int

    def _middle(self) -> Floats:
        return self.weave.center + self.side * self.weave.period / 4 * np.eye(3)[1 - self.along]

    def _half_widths(self) -> Floats:
        half = np.full(3, np.inf)
        half[[1 - self.along, 2]] = self.weave.radii + np.array([0, abs(self.weave.amplitude or 0)])
        return half

    def _level_set(self, x: Floats) -> Floats:
        weave, offsets = self.weave, x - self._middle()[:, None]
        phase = 2 * np.pi / weave.period * offsets[self.along]
        # Crossing fibres undulate in opposite senses; with equal signs they would collide.
        height = weave.amplitude * (9 * np.sin(phase) + np.sin(3 * phase)) / 8
        height *= self.side * (1 - 2 * self.along)
        a, b = weave.radii
        return b * (np.hypot(offsets[1 - self.along] / a, (offsets[2] - height) / b) - 1)

    def _bounds(self, dim: int) -> Bounds:
        return self._middle() - self._half_widths(), self._middle() + self._half_widths()

    def _tiled(self, lattice: Lattice) -> Shape:
        _require_repeating("weave", self.weave.period, lattice.size[:2])
        across = np.isfinite(self._half_widths())
        lower, upper = (bound[across] for bound in self._bounds(3))
        start = lattice.origin[across]
        # This level set is far from a distance, so a needless image would distort it.
        if (lower >= start).all() and (upper <= start + lattice.size[across]).all():
            return self
        return Tiling.around(self, lattice, self._middle(), self._half_widths())


@dataclass(frozen=True, eq=False)
class Gyroid(Shape):
    """A solid bounded by levels of g = sin x cos y + sin y cos z + sin z cos x.

    Attributes:
        period: The length after which it repeats, or one for each axis.
        level: The solid is g < ``level``. It fills half of space at 0, and about a third more for
            each unit of level.
        sheet: Whether the solid is instead the wall |g| < ``level``.
    """

    period: Any
    level: float = 0.0
    sheet: bool = False

    def __post_init__(self) -> None:
        freeze(self, period=lengths("period", each_axis(self.period, 3), 3))
        lowest = 0 if flag("sheet", self.sheet) else -1.5
        if not lowest < number("level", self.level) < 1.5:
            raise InputError(f"level must lie between {lowest} and 1.5, not {self.level}")

    def _dim(self) -> int:
        return 3

    def _level_set(self, x: Floats) -> Floats:
        phases = 2 * np.pi * x / self.period[:, None]
        g = (np.sin(phases) * np.roll(np.cos(phases), -1, axis=0)).sum(axis=0)
        return ((np.abs(g) if self.sheet else g) - self.level) * self.period.min() / (3 * np.pi)

    def _tiled(self, lattice: Lattice) -> Shape:
        _require_repeating("gyroid", self.period, lattice.size)
        return self


def _require_repeating(name: str, period: Any, size: Floats) -> None:
    repeats = size / period
    if np.abs(repeats / np.maximum(np.round(repeats), 1) - 1).max() > 1e-4:
        raise InputError(
            f"the {name}'s period {np.ravel(period).tolist()} does not divide the unit cell, "
            f"{size.tolist()}"
        )
