"""Seeded unit cells with known answers, on grids that range from far too coarse to fine."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

import dolfinx_let as let

BEST = {"fractions": "exact", "integration": "reduced"}
OPTIONS = [{}, {}, {"fractions": "exact"}, BEST, BEST, {"method": "ela"}]
FLOWING = [{}, {"fbar": True}, {"fbar": True, "fractions": "exact"}, BEST]


class Family(NamedTuple):
    """One composite, the cell that gives its true answer, and the grids and options to try."""

    kind: str
    composite: Any
    reference: Callable[[], Any]
    trials: list[tuple[Any, dict[str, Any]]]
    load: dict[str, Any] | None = None


def answer(family: Family, cell: Any) -> np.ndarray:
    """Return the diagonal of the stiffness or of the conductivity, or the last mean stress."""
    if family.load is not None:
        stress = cell.load(**family.load)[-1].stress
        return np.array([np.hypot(stress[0, 0] - stress[1, 1], 2 * stress[0, 1])])
    if any(isinstance(material, let.Conductor) for material in family.composite.materials):
        return np.diag(cell.conductivity())
    return np.diag(cell.stiffness().voigt)


def true_answer(family: Family) -> np.ndarray:
    """Solve the reference."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return answer(family, family.reference())


def _pair(rng: np.random.Generator) -> tuple[Any, Any]:
    """Return a matrix and what is in it."""
    contrast = rng.choice([0, 0, 1e-3, 0.03, 5, 10, 25, 100, 1e3, 1e5])
    if rng.random() < 0.35:
        return let.Conductor(k=1), let.Conductor(k=contrast) if contrast else let.Void()
    other = let.LinearElastic(E=contrast, nu=0.2) if contrast else let.Void()
    return let.LinearElastic(E=1, nu=rng.uniform(0.2, 0.38)), other


def _trials(rng: np.random.Generator, grids: list[Any], options: list[Any]) -> list[Any]:
    return [(grid, options[rng.integers(len(options))]) for grid in grids]


def _pack(
    kind: str, rng: np.random.Generator, dim: int, pair: Any, options: list[Any], load: Any = None
) -> Family:
    """Discs or spheres, against a second-order conforming mesh."""
    count, size = int(rng.choice([1, 4, 8, 16] if dim == 2 else [1, 3, 6])), (1,) * dim
    fraction = rng.uniform(0.1, 0.55 if dim == 2 and load is None else 0.36)
    gap = rng.uniform(0.015, 0.04) if dim == 2 and load is None else 0.04
    seed = int(rng.integers(1000))
    bodies = let.random_spheres(size, count, fraction=fraction, gap=gap, seed=seed)
    composite = let.Composite(pair[0], [(bodies, pair[1])])
    fine = let.Grid(size, 14 if dim == 3 else 64 if load is None else 40)
    cells = [12, 20, 32] if dim == 3 else [16, 32, 64, 128][: 4 if load is None else 3]
    return Family(
        kind,
        composite,
        lambda: let.UnitCell(*let.conforming_mesh(fine, composite, degree=2), rtol=1e-6),
        _trials(rng, [let.Grid(size, n) for n in cells], options),
        load,
    )


def _scan(rng: np.random.Generator, dim: int) -> Family:
    """A random image of two phases, against the same voxels on a finer grid."""
    n, width = (144, rng.uniform(2, 7)) if dim == 2 else (48, rng.uniform(1.8, 4))
    noise = gaussian_filter(rng.normal(size=(n,) * dim), width, mode="wrap")
    share = rng.uniform(0.1, 0.3 if dim == 2 else 0.6)
    image = let.Image(noise < np.quantile(noise, share))
    matrix, other = _pair(rng)
    if dim == 3 and not isinstance(matrix, let.Conductor):
        share = min(share, 0.45)
        image = let.Image(noise < np.quantile(noise, share))
    composite = let.Composite.from_labels(image, {0: matrix, 1: other})
    fine = let.Grid((n,) * dim, n * (2 if dim == 2 else 1))
    grids = [image.grid(c) for c in ((1, 2, 4, 8) if dim == 2 else (2, 3, 4))]
    return Family(
        "scans",
        composite,
        lambda: let.UnitCell(fine, composite, rtol=1e-4),
        _trials(rng, grids, [{}, {}, {"integration": "reduced"}]),
    )


def _aligned(rng: np.random.Generator) -> Family:
    """Layers along the grid, for which LET is exact at any contrast."""
    matrix, other = _pair(rng)
    while isinstance(other, let.Void):
        matrix, other = _pair(rng)
    layer = let.Layer(rng.random(2), (0, 1), rng.uniform(0.02, 0.6))
    composite = let.Composite(matrix, [(layer, other)])
    grids = [let.Grid((1, 1), n) for n in (6, 20)]
    reference = lambda: let.UnitCell(let.Grid((1, 1), 64), composite)  # noqa: E731
    return Family("layers", composite, reference, _trials(rng, grids, OPTIONS[:-1]))


def families(seed: int) -> Iterator[Family]:
    """Yield the whole set."""
    for number in range(100):
        rng = np.random.default_rng([seed, number])
        kind = number % 20
        if kind < 6:
            yield _pack("discs", rng, 2, _pair(rng), OPTIONS)
        elif kind < 8:
            yield _pack("spheres", rng, 3, _pair(rng), OPTIONS)
        elif kind < 13:
            yield _scan(rng, 2 if kind < 11 else 3)
        elif kind < 14:
            yield _aligned(rng)
        elif kind < 17:
            rubber = let.NeoHookean(E=1, nu=rng.choice([0.45, 0.48, 0.49, 0.499]))
            filler = [let.NeoHookean(E=E, nu=0.3) for E in (3, 10, 1000)][rng.integers(3)]
            stretch = rng.uniform(1.02, 1.15)
            load = {"F": {"xx": stretch}, "P": {"yy": 0}, "steps": 2}
            yield _pack("rubber", rng, 2, (rubber, filler), FLOWING, load)
        else:
            hardening = rng.choice([300, 1000, 5000])
            metal = let.J2(E=70e3, nu=0.33, yield_stress=200, hardening=hardening)
            harder = let.J2(E=70e3, nu=0.33, yield_stress=400, hardening=hardening)
            other = [let.LinearElastic(E=400e3, nu=0.2), let.Void(), harder][rng.integers(3)]
            strain = rng.choice([0.003, 0.01, 0.03])
            load = {"strain": {"xx": strain}, "stress": {"yy": 0}, "steps": 4}
            yield _pack("metals", rng, 2, (metal, other), FLOWING, load)
