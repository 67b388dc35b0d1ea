"""DREAM.3D files, of versions 6 and NX. Their Euler angles are Bunge's, in radians."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError, warn
from dolfinx_let._geometry.grains.grains import Grains
from dolfinx_let._geometry.grains.orientations import as_axes, rotation
from dolfinx_let._geometry.grains.segmentation import mean_orientations, segment
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._hdf5 import open_hdf5
from dolfinx_let._io.readers.image_formats.stored import one_of
from dolfinx_let._io.readers.images import read_image

_ORIENTATIONS = ("AvgEulerAngles", "EulerAngles", "AvgQuats", "Quats")

# The rotation group of each number in CrystalStructures.
_GROUPS = ("D6", "O", "C6", "T", "C1", "C2", "D2", "C4", "D4", "C3", "D3")


def _datasets(group: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    group.visititems(
        lambda _, item: found.update({item.name: item} if hasattr(item, "shape") else {})
    )
    return found


def _named(datasets: dict[str, Any], names: tuple[str, ...], of_cells: bool) -> list[Any]:
    """Return the arrays of cells, or else the tables, that have these names, in their order."""
    fitting = [(path, item) for path, item in datasets.items() if (item.ndim > 2) == of_cells]
    return [item for name in names for path, item in fitting if path.endswith(f"/{name}")]


def _axes(dataset: Any) -> Floats:
    rows = dataset[()].reshape(-1, dataset.shape[-1]).astype(np.float64)
    if rows.shape[1] == 3:
        # Voxels that were not indexed have angles of 4π.
        return as_axes(np.nan_to_num(rows) % (2 * np.pi) if rows.max() < 13 else rows, "radians")
    # Its quaternions have w last, and turn the other way. Those of no grain are zero.
    rows[~rows.any(axis=1), 3] = 1
    return as_axes(np.roll(rows, 1, axis=1) * (1, -1, -1, -1), None)


def _phase_names(datasets: dict[str, Any], numbers: Indices) -> list[str]:
    for table in _named(datasets, ("PhaseName", "MaterialName"), of_cells=False):
        names = [name.decode(errors="replace").strip() for name in table[()].ravel()]
        if len(names) > numbers.max() and len(set(names[1:]) - {""}) == len(names) - 1:
            return [names[k] for k in numbers]
    return list(map(str, numbers))


def _symmetries(datasets: dict[str, Any], phases: Indices) -> dict[int, Floats]:
    tables = _named(datasets, ("CrystalStructures",), of_cells=False)
    codes = dict(enumerate(tables[0][()].ravel().tolist())) if tables else {}
    present = [int(phase) for phase in np.unique(phases) if phase > 0]
    if any(codes.get(phase, 999) >= len(_GROUPS) for phase in present):
        warn("the file lacks a phase's crystal structure, so its voxels are compared as cubic ones")
        codes = {phase: code for phase, code in codes.items() if code < len(_GROUPS)}
    return {
        phase: rotation().create_group(_GROUPS[codes.get(phase, 1)]).as_matrix()
        for phase in present
    }


def _image(path: Path, cells: Any, voxels: Indices, crop: Any) -> Image:
    """Return voxels that are ordered as ``cells`` are, in their place. A single slice is 2D."""
    scalars = (item for item in cells.parent.values() if getattr(item, "shape", ())[3:] == (1,))
    if (sample := next(scalars, None)) is None:
        raise InputError("it has neither FeatureIds nor Phases beside its orientations")
    whole, voxels = read_image(path, dataset=sample.name), voxels.reshape(cells.shape[:3])
    dim = 2 if len(voxels) == 1 else 3
    place: Any = {"voxel_size": whole.voxel_size[:dim], "origin": whole.origin[:dim]}
    return Image(voxels.reshape(voxels.shape[-dim:]), crop=crop, **place)


def read_dream3d(path: Path, dataset: Any, misorientation: float, crop: Any) -> Grains:
    """Read the grains' own orientations; or average those of their voxels; or find the grains."""
    with open_hdf5(path) as file:
        every = _datasets(file)
        ids = [item.name for item in _named(every, ("FeatureIds", "GrainIds"), of_cells=True)]
        if dataset is not None or ids:
            known = [name.strip("/") for name, item in every.items() if item.shape[3:] == (1,)]
            wanted = one_of([name.strip("/") for name in ids], None) if dataset is None else dataset
            cells = file[one_of(known, str(wanted).strip("/"))]
        elif not (cells := next(iter(_named(every, _ORIENTATIONS, of_cells=True)), None)):
            raise InputError("it holds neither FeatureIds nor EulerAngles")
        own, labels = _datasets(cells.parent.parent), cells[()] if cells.shape[3:] == (1,) else None
        tables = [] if labels is None else _named(own, _ORIENTATIONS, of_cells=False)
        tables = [table for table in tables if labels is not None and len(table) > labels.max()]
        names: Indices
        if tables:
            table = min(tables, key=len)
            names, axes = np.arange(1, len(table)), _axes(table)[1:]
            phases = table.parent["Phases"][1:].ravel() if "Phases" in table.parent else None
        else:
            if not (found := _named(_datasets(cells.parent), _ORIENTATIONS, of_cells=True)):
                raise InputError(f"it holds no EulerAngles or AvgQuats for {cells.name}")
            each, shape = _axes(found[0]), cells.shape[:3]
            numbers = (
                cells.parent["Phases"][()] if "Phases" in cells.parent else np.ones(shape, int)
            )
            symmetries = _symmetries(own, numbers)
            if labels is None:
                labels = segment(each, numbers.reshape(shape), symmetries, misorientation)
            labels = labels.ravel() * (numbers.ravel() > 0)
            names, axes, phases = mean_orientations(each, numbers.ravel(), labels, symmetries)
        assert labels is not None
        phase_names = None if phases is None else _phase_names(own, phases)
        return Grains(_image(path, cells, labels, crop), axes, labels=names, phases=phase_names)
