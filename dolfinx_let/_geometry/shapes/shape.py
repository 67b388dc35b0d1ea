"""What all shapes share: evaluation, Boolean operations and periodic images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import product
from math import lcm
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_let._arrays import Floats, array, freeze
from dolfinx_let._errors import InputError

LevelSetFunction = Callable[[Floats], ArrayLike]
Bounds = tuple[Floats, Floats]


class Lattice(NamedTuple):
    """The periodicity of a unit cell.

    Attributes:
        origin: The lower corner of the unit cell.
        size: Its edge lengths.
        reach: The diameter of the largest mesh cell. Images that are farther than this from a
            node cannot decide the level set in a cut cell.
    """

    origin: Floats
    size: Floats
    reach: float


class Shape:
    """A region of space, given by a level set that is negative inside it.

    Shapes combine with each other and with level-set functions: ``a | b`` is the union, ``a & b``
    the intersection and ``a - b`` the difference.
    """

    def __call__(self, x: ArrayLike) -> Floats:
        """Evaluate the level set at the points ``x``, shaped ``(3, n)`` or ``(2, n)``."""
        x = np.asarray(x, dtype=np.float64)
        points = np.zeros((3, x[0].size))
        points[: len(x)] = x.reshape(len(x), -1)
        return self._level_set(points).reshape(x.shape[1:])

    def __or__(self, other: LevelSetFunction) -> "Shape":
        return union([self, other])

    def __and__(self, other: LevelSetFunction) -> "Shape":
        return _Combination(np.maximum, (self, as_shape(other)))

    def __sub__(self, other: LevelSetFunction) -> "Shape":
        return self & _Complement(as_shape(other))

    def __rsub__(self, other: LevelSetFunction) -> "Shape":
        return as_shape(other) - self

    __ror__ = __or__
    __rand__ = __and__

    def _level_set(self, x: Floats) -> Floats:
        """Return φ at the points ``x``, shaped ``(3, n)``."""
        raise NotImplementedError

    def _dim(self) -> int | None:
        """Return the space dimension, or None if the shape fits any."""
        return None

    def _bounds(self, dim: int) -> Bounds:
        """Return the corners of a box that holds the shape. They may be infinite."""
        return np.full(dim, -np.inf), np.full(dim, np.inf)

    def _parts(self) -> list["Shape"]:
        """Return the shapes that make up this one, each with a level set of its own."""
        return [self]

    def _is_distance(self) -> bool:
        """Return whether φ is a length, so that its round-off is that of the coordinates."""
        return True

    def _is_body(self, lattice: Lattice) -> bool:
        """Return whether the shape is bounded, and does not join its images end to end."""
        return bool(np.isfinite(self._bounds(len(lattice.size))).all())

    def _tiled(self, lattice: Lattice) -> "Shape":
        """Return the union of the shape's periodic images. An unbounded shape stays as it is."""
        if not self._is_body(lattice):
            return self
        lower, upper = self._bounds(len(lattice.size))
        return Tiling.around(self, lattice, (lower + upper) / 2, (upper - lower) / 2)


@dataclass(frozen=True, eq=False)
class LevelSet(Shape):
    """A shape given by any function that is negative inside it.

    The method is most accurate when the function is about proportional to the signed distance
    within one cell of the interface.

    Attributes:
        function: Maps points, shaped ``(3, n)`` as in DOLFINx, to ``n`` values.
        bounds: The lower and upper corner of a box that holds the shape. With them, only nearby
            cells are visited, and the shape re-enters a unit cell that it sticks out of.
    """

    function: LevelSetFunction
    bounds: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a level set must be a function of x, not {self.function!r}")
        if self.bounds is not None:
            bounds = array("bounds", self.bounds, (2, 2), (2, 3))
            if (bounds[0] >= bounds[1]).any():
                raise InputError(f"bounds must be the lower corner, then the upper: {self.bounds}")
            freeze(self, bounds=bounds)

    def _level_set(self, x: Floats) -> Floats:
        phi = np.asarray(self.function(x.copy()))
        if phi.shape != x.shape[1:]:
            raise InputError(
                f"the level set returned an array of shape {phi.shape} for points of shape "
                f"{x.shape}; it must return one value for each point, shape {x.shape[1:]}"
            )
        if phi.dtype.kind not in "fiu":
            raise InputError(
                f"the level set returned {phi.dtype} values; it must return real numbers, "
                "negative inside the shape"
            )
        return require_finite(phi.astype(np.float64), x)

    def _dim(self) -> int | None:
        return None if self.bounds is None else np.shape(self.bounds)[1]

    def _bounds(self, dim: int) -> Bounds:
        if self.bounds is None:
            return super()._bounds(dim)
        lower, upper = np.asarray(self.bounds)
        return lower, upper

    def _is_distance(self) -> bool:
        return False


def require_finite(phi: Floats, x: Floats) -> Floats:
    """Return the values ``phi`` at the points ``x``, unless one is NaN or infinite."""
    bad = np.flatnonzero(~np.isfinite(phi))
    if bad.size:
        value = "NaN" if np.isnan(phi[bad[0]]) else "infinite"
        where = ", ".join(f"{coordinate:g}" for coordinate in x[:, bad[0]])
        raise InputError(f"the level set is {value} at x = ({where})")
    return phi


def parts_of(region: Any) -> list[Shape]:
    """Return the shapes whose union a region is, or none if it is no shape."""
    return list(region._parts()) if isinstance(region, Shape) else []


def as_shape(region: Any) -> Shape:
    """Return a shape as it is, and a function as a shape."""
    if hasattr(region, "function_space"):
        raise InputError(
            "a DOLFINx Function is a level set only on its own mesh, and cannot be combined "
            "with shapes; use a shape or a Python function here"
        )
    return region if isinstance(region, Shape) else LevelSet(region)


def union(regions: Sequence[LevelSetFunction]) -> Shape:
    """Return the union of ``regions``, kept flat so that thousands need no deep recursion."""
    parts: list[Shape] = []
    for shape in map(as_shape, regions):
        if isinstance(shape, _Combination) and shape.operation is np.minimum:
            parts.extend(shape.parts)
        else:
            parts.append(shape)
    return _Combination(np.minimum, tuple(parts))


@dataclass(frozen=True, eq=False)
class _Combination(Shape):
    """The union (``np.minimum``) or intersection (``np.maximum``) of shapes."""

    operation: np.ufunc
    parts: tuple[Shape, ...]

    def __repr__(self) -> str:
        kind = "Union" if self.operation is np.minimum else "Intersection"
        return f"<{kind} of {len(self.parts)} shapes>"

    def __post_init__(self) -> None:
        if {2, 3} <= {part._dim() for part in self.parts}:
            raise InputError("a 2D shape cannot be combined with a 3D shape")

    def _level_set(self, x: Floats) -> Floats:
        return reduce(self.operation, (part._level_set(x) for part in self.parts))

    def _dim(self) -> int | None:
        return next(filter(None, (part._dim() for part in self.parts)), None)

    def _bounds(self, dim: int) -> Bounds:
        lower, upper = zip(*(part._bounds(dim) for part in self.parts), strict=True)
        return self.operation.reduce(lower), -self.operation.reduce(np.negative(upper))

    def _is_distance(self) -> bool:
        return all(part._is_distance() for part in self.parts)

    def _tiled(self, lattice: Lattice) -> Shape:
        # A bounded body is cut to shape first and repeated after. Anything else, such as a plate
        # with holes, is made of parts that each repeat.
        if self.operation is np.maximum and self._is_body(lattice):
            return super()._tiled(lattice)
        return _Repeating(self.operation, tuple(part._tiled(lattice) for part in self.parts))

    def _is_body(self, lattice: Lattice) -> bool:
        parts = (part._is_body(lattice) for part in self.parts)
        return any(parts) if self.operation is np.maximum else all(parts)


class _Repeating(_Combination):
    """A combination of shapes that each repeat, so that their boxes need not meet as written."""

    def _bounds(self, dim: int) -> Bounds:
        return super()._bounds(dim) if self.operation is np.minimum else self.parts[0]._bounds(dim)


@dataclass(frozen=True, eq=False)
class _Complement(Shape):
    shape: Shape

    def _level_set(self, x: Floats) -> Floats:
        return -self.shape._level_set(x)

    def _dim(self) -> int | None:
        return self.shape._dim()

    def _is_distance(self) -> bool:
        return self.shape._is_distance()

    def _tiled(self, lattice: Lattice) -> Shape:
        return _Complement(self.shape._tiled(lattice))


@dataclass(frozen=True, eq=False)
class Tiling(Shape):
    """The minimum of a level set over its periodic images.

    Attributes:
        shape: The image about ``center``.
        size: The periods.
        center: Points are brought to within half a period of this.
        shifts: The translations of the other images that can matter there, ``(n, dim)``.
        half_widths: The half widths of a box about ``center`` that holds the shape.
    """

    shape: Shape
    size: Floats
    center: Floats
    shifts: Floats
    half_widths: Floats

    @classmethod
    def around(cls, shape: Shape, lattice: Lattice, center: Floats, half: Floats) -> "Tiling":
        """Repeat ``shape``, which lies within ``half`` of ``center`` or is itself periodic."""
        extent = np.where(np.isfinite(half), half + lattice.reach, 0)
        counts = np.floor(np.clip(extent / lattice.size, 0, 1e4) + 0.5).astype(int)
        if np.prod(2.0 * counts + 1) > 5000:
            raise InputError(
                f"a shape {2 * half.max():g} across is many times the size of the unit cell, "
                f"{lattice.size.min():g}; are both in the same unit?"
            )
        shifts = np.array(list(product(*(range(-n, n + 1) for n in counts)))) * lattice.size
        return cls(shape, lattice.size, center, shifts, half)

    def _level_set(self, x: Floats) -> Floats:
        dim, size = len(self.size), self.size[:, None]
        x = x.copy()
        x[:dim] -= size * np.round((x[:dim] - self.center[:, None]) / size)
        if len(self.shifts) == 1:
            return self.shape._level_set(x)
        shifts = np.pad(self.shifts, ((0, 0), (0, 3 - dim)))
        return reduce(np.minimum, (self.shape._level_set(x - s[:, None]) for s in shifts))

    def _bounds(self, dim: int) -> Bounds:
        return self.center - self.half_widths, self.center + self.half_widths

    def _is_distance(self) -> bool:
        return self.shape._is_distance()


def spans(length: Any, period: Any) -> Any:
    """Return whether ``length`` reaches across ``period``, up to round-off."""
    return length >= period * (1 - 1e-12)


def lattice_indices(vector: Floats) -> Floats | None:
    """Return the small whole numbers that ``vector`` is proportional to, if there are any."""
    ratios = vector / np.abs(vector).max()
    fractions = [Fraction(ratio).limit_denominator(8) for ratio in ratios]
    if np.abs(ratios - np.array(fractions, dtype=float)).max() > 1e-6:
        return None
    return np.round(ratios * lcm(*(fraction.denominator for fraction in fractions)))
