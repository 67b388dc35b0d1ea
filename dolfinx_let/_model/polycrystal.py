"""Which grain has which material, and how the grains are put on cells.

Phases stay the materials. While cells are cut, each grain counts as a phase of its own, and is
numbered after them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_let._arrays import Floats, Indices, chunks, suggestion
from dolfinx_let._errors import AccuracyWarning, InputError, warn
from dolfinx_let._geometry.cutting.cells import Cells
from dolfinx_let._geometry.cutting.cuts import MIXED, NO_GRAIN, Cuts
from dolfinx_let._geometry.grains.grains import Grains
from dolfinx_let._geometry.grains.voronoi import Voronoi
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._geometry.images.labels import LabelMap, listed
from dolfinx_let._geometry.images.voxels import VOXEL_METHODS
from dolfinx_let._materials.void import Void
from dolfinx_let._parallel import collective

_VOXELS_AT_ONCE = 1 << 24


def _labels_in(image: Image) -> Indices:
    *others, last = map(np.arange, image.shape)
    planes = max(_VOXELS_AT_ONCE * len(last) // int(np.prod(image.shape)), 1)
    slabs = (image._read([*others, last[part]]) for part in chunks(len(last), planes))  # noqa: SLF001
    return np.unique(np.concatenate(list(map(np.unique, slabs))))


def _numbering(present: Indices, rows: int) -> Indices:
    """Return the labels of a table's rows, given the labels of the grains in the image."""
    if len(present) == rows:
        return present
    if not len(present) or present[0] == 0:
        return np.arange(rows)
    if present[-1] < rows:
        first = int(present[-1] + 1 < rows)
        warn(
            f"the grains have the labels {present[0]:g} to {present[-1]:g}, and there are {rows} "
            f"orientations. The first is taken for the label {first}; give each row its label to "
            "settle it"
        )
        return np.arange(rows) + first
    return np.arange(rows) + 1


def _material_of_each(grains: Grains, materials: Any) -> dict[str, Any]:
    """Return the material of each phase that the grains have."""
    names = list(dict.fromkeys(grains.phases.tolist()))
    if materials is not None and not isinstance(materials, Mapping):
        return dict.fromkeys(names, materials)
    defined = grains._materials  # noqa: SLF001
    given = {str(name): material for name, material in (materials or {}).items()}
    if names == [""] and len(given) != 0:
        raise InputError("the grains have no phases; give one material for all")
    for name in given.keys() - names:
        raise InputError(f"the grains have no phase {name!r}; {suggestion(name, names)}")
    for name in (name for name in names if name not in given):
        if isinstance(found := defined.get(name, ""), str):
            whose = f"the grains of the phase {name!r}" if name else "the grains"
            raise InputError(f"no material is given for {whose}" + f", and {found}" * bool(found))
    # A solid comes first, since the first material stands for all grains while shapes are cut.
    chosen = [(name, (defined | given)[name]) for name in names]
    return dict(sorted(chosen, key=lambda pair: isinstance(pair[1], Void)))


class Polycrystal:
    """The grains of a composite, in the order of their labels.

    Attributes:
        geometry: Where they are.
        labels: The label of each.
        count: How many of them the geometry holds.
        axes: The orientation of each.
        phase: Its phase.
        others: The phase of each label of the image that is no grain.
    """

    def __init__(
        self,
        grains: Grains,
        materials: Mapping[str, Any],
        others: Mapping[int, Any],
        add: Callable[[str, Any], int],
    ) -> None:
        self.geometry: Image | Voronoi = grains._geometry  # noqa: SLF001
        labels = grains.labels
        if isinstance(self.geometry, Image):
            present = np.setdiff1d(_labels_in(self.geometry), list(others))
            labels = _numbering(present, len(grains)) if labels is None else labels
            if (missing := np.setdiff1d(present, labels)).size:
                raise InputError(
                    f"there is no orientation for the label{'s' * (len(missing) > 1)} "
                    f"{listed(missing.tolist())} among the {len(grains)} that are given. A label "
                    "that is no grain, such as a pore, needs its material in labels"
                )
        elif others:
            raise InputError("a Voronoi tessellation has no labels but its grains; use shapes")
        assert labels is not None
        rows = np.flatnonzero(~np.isin(labels, list(others)))
        rows = rows[np.argsort(labels[rows])]
        if not rows.size:
            raise InputError("every grain's label is given to another material")
        self.labels: Indices = labels[rows].astype(np.int64)
        self.count = len(present if isinstance(self.geometry, Image) else rows)
        self.axes: Floats = grains.orientations[rows]
        names, which = np.unique(grains.phases[rows], return_inverse=True)
        phases = {
            name: add(f"the material of {name or 'the grains'}", m) for name, m in materials.items()
        }
        self.phase: Indices = np.array([phases[name] for name in names], np.int32)[which]
        self.others = {label: add(f"label {label}", m) for label, m in others.items()}

    @classmethod
    def of(
        cls,
        grains: Grains,
        materials: Any,
        others: Mapping[int, Any],
        add: Callable[[str, Any], int],
    ) -> "Polycrystal":
        """Check a user's arguments. ``add`` returns the phase of a material."""
        if not isinstance(grains, Grains):
            raise InputError(
                f"expected Grains, as from random_grains or read_grains, not {grains!r}"
            )
        return cls(grains, _material_of_each(grains, materials), others, add)

    def phase_of_labels(self) -> dict[int, int]:
        """Return the phase of every label."""
        return dict(zip(self.labels.tolist(), self.phase.tolist(), strict=True)) | self.others

    def phase_of_each(self, count: int) -> Indices:
        """Return the phase of the ``count`` materials, and then that of each grain."""
        return np.append(np.arange(count, dtype=np.int32), self.phase)

    def cut(self, comm: MPI.Comm, cells: Cells, method: str, count: int) -> Cuts:
        """Return what the cells hold, with the grains numbered after the ``count`` materials."""
        geometry, element = self.geometry, cells.element
        if self.count > (whole := comm.allreduce(cells.count)):
            warn(f"{whole} cells cannot resolve {self.count} grains; use more", AccuracyWarning)
        with collective(comm):
            if isinstance(geometry, Image):
                numbers = dict(
                    zip(self.labels.tolist(), range(count, count + len(self.labels)), strict=True)
                )
                return VOXEL_METHODS[method](geometry, LabelMap(numbers | self.others), cells)
            if method == "let":
                cuts = geometry.laminates(cells)
            else:
                cuts = Cuts.from_points(
                    geometry.at_points(cells, element.samples(method)), element.dim
                )
        return _renumbered(cuts, count + np.arange(len(self.labels)))

    def by_material(self, cuts: Cuts, count: int) -> Cuts:
        """Undo that numbering: return the materials as the phases, and the grains beside them."""
        grain = np.append(np.full(count, NO_GRAIN), [*range(len(self.labels)), NO_GRAIN])
        grain = grain.astype(np.int32)
        cuts = replace(cuts, grain=grain[cuts.phase], grains=grain[cuts.phases])
        return _renumbered(cuts, self.phase_of_each(count))


def _renumbered(cuts: Cuts, numbers: Indices) -> Cuts:
    table = np.append(numbers, MIXED).astype(np.int32)
    return replace(cuts, phase=table[cuts.phase], phases=table[cuts.phases])
