"""A periodic Voronoi tessellation on the cells, with the exact share of each grain."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices, chunks
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.cutting.cells import Cells
from dolfinx_let._geometry.cutting.cuts import Cuts, Parts, runs, spans, unit_normals
from dolfinx_let._geometry.cutting.element import Element
from dolfinx_let._geometry.grains.polytopes import positive_shares

# A grain's corner with less of a cell than this, over the largest grain's share, goes to the others
# there. A layer costs as much however thin it is, and each grain gains as much as it loses.
_LEAST_SHARE = 0.01

_CELLS_AT_ONCE = 1 << 13


@dataclass(frozen=True, eq=False)
class Voronoi:
    """The points ``seeds``, ``(grains, dim)``, repeat with the box ``size`` from ``origin`` on."""

    seeds: Floats
    size: Floats
    origin: Floats

    @cached_property
    def _tree(self) -> Any:
        """The seeds with their neighbouring images. Seed k is in the rows k, k + grains, …."""
        from scipy.spatial import KDTree

        shifts = np.array(list(product((0, -1, 1), repeat=len(self.size)))) * self.size
        return KDTree((shifts[:, None] + self.seeds).reshape(-1, len(self.size)))

    def _into_box(self, x: Floats) -> Floats:
        """Return the shifts that take points into the box."""
        return -self.size * np.floor((x - self.origin) / self.size)

    def grain_at(self, x: Floats) -> Indices:
        """Return the grain at the points ``x``, ``(..., dim)``."""
        return self._tree.query(x + self._into_box(x))[1] % len(self.seeds)

    def _corners(self, cells: Cells) -> Iterator[tuple[Indices, Floats]]:
        """Yield cells and their corners ``(cells, corners, dim)``, moved into the box."""
        dim = cells.element.dim
        if dim != len(self.size):
            raise InputError(f"the grains are {len(self.size)}D but the domain is {dim}D")
        if cells.lattice is not None:
            repeats = cells.lattice.size / self.size
            if np.abs(repeats / np.maximum(repeats.round(), 1) - 1).max() > 1e-6:
                raise InputError(
                    f"the grains repeat with the size {self.size.tolist()}, but the periodic cell "
                    f"has the size {cells.lattice.size.tolist()}"
                )
        for part in chunks(cells.count, _CELLS_AT_ONCE):
            own = np.arange(part.start, part.stop)
            x = np.moveaxis(cells.corner_points(own)[:dim], 0, -1)
            yield own, x + self._into_box(x.mean(axis=1, keepdims=True))

    def at_points(self, cells: Cells, basis: Floats) -> Indices:
        """Return the grain where the shape functions are ``basis``, ``(cells, points)``."""
        found = [self.grain_at(basis @ x) for _, x in self._corners(cells)]
        return np.concatenate([np.zeros((0, len(basis)), int), *found]).astype(np.int32)

    def _candidates(self, x: Floats) -> tuple[Indices, Indices]:
        """Return pairs of a cell and a seed whose grain may reach into it, the nearest first."""
        center, tree = x.mean(axis=1), self._tree
        reach = 2 * np.linalg.norm(x - center[:, None], axis=2).max(axis=1)
        left, count, pairs = np.arange(len(x)), 6, []
        while len(left):
            distance, seed = tree.query(center[left], count := min(count, tree.n))
            near = distance <= distance[:, :1] + reach[left, None]
            more = near[:, -1] & (count < tree.n)
            row, column = np.nonzero(near & ~more[:, None])
            pairs.append((left[row], seed[row, column]))
            left, count = left[more], 3 * count
        cell, seed = map(np.concatenate, zip(*pairs, strict=True))
        order = np.argsort(cell, kind="stable")
        cell, seed = cell[order], seed[order]
        # A seed that is farther than the nearest from every corner has no share.
        starts, run = runs(cell)
        own = self._farther(x[cell], seed, seed[starts[run]]).min(axis=1) < 0
        own[starts] = True
        return cell[own], seed[own]

    def _farther(self, x: Floats, seed: Indices, other: Indices) -> Floats:
        """Return half of |x − seed|² − |x − other|², for rows of points."""
        a, b = self._tree.data[seed], self._tree.data[other]
        return np.einsum("nki,ni->nk", x - (a + b)[:, None] / 2, b - a)

    def _parts(self, x: Floats, element: Element) -> Parts:
        """Return the grains of the cells with the corners ``x``, the highest number first."""
        cell, seed = self._candidates(x)
        order = np.lexsort((seed, -(seed % len(self.seeds)), cell))
        cell, seed = cell[order], seed[order]
        starts, run = runs(cell)
        counts = np.bincount(run)[run]
        own, other = np.repeat(np.arange(len(cell)), counts), spans(starts[run], counts)
        own, other = own[own != other], other[own != other]
        share = np.ones(len(cell))
        normal: Floats = np.zeros((len(cell), x.shape[2]))
        if own.size:
            phi = self._farther(x[cell[own]], seed[other], seed[own])
            ends = np.append(runs(own)[0], len(own))
            share[counts > 1], rates = positive_shares(element, phi, ends)
            # A face's area vector is its rate times the gradient of φ. Grains that do not touch
            # get the direction between their seeds.
            towards = self._tree.data[seed[other]] - self._tree.data[seed[own]]
            later = other > own
            kept = share >= _LEAST_SHARE * np.maximum.reduceat(share, starts)[run]
            weights = (rates + 1e-6 / np.abs(phi).max(axis=1)) * later * kept[other]
            np.add.at(normal, own, weights[:, None] * towards)
            cell, seed, share, normal = cell[kept], seed[kept], share[kept], normal[kept]
        # A grain may meet its own periodic image.
        grain = seed % len(self.seeds)
        starts, run = runs(cell, grain)
        normal = unit_normals(np.add.reduceat(normal, starts), np.zeros(1))
        return Parts(cell[starts], grain[starts], np.bincount(run, share), normal)

    def laminates(self, cells: Cells) -> Cuts:
        """Make a laminate of each cell that a grain boundary cuts. The phases are the grains."""
        pieces = []
        for own, x in self._corners(cells):
            parts = self._parts(x, cells.element)
            pieces.append(parts._replace(cell=own[parts.cell]))
        parts = Parts.join(pieces, cells.element.dim)
        return Cuts.from_parts(np.zeros(cells.count, np.int32), parts)
