"""EBSD maps in .ang and .ctf files, which orix reads."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_let._arrays import Floats, Indices
from dolfinx_let._errors import InputError, warn
from dolfinx_let._geometry.grains.grains import Grains
from dolfinx_let._geometry.grains.segmentation import mean_orientations, segment
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._io.files import decode

# Euler angles of 4π mark a point of an .ang file that was not indexed.
_NOT_INDEXED = 12.5


def _crystal_map(path: Path) -> tuple[Any, Floats]:
    """Return orix's map, and the Euler angles of an .ang file as they are written."""
    try:
        from orix.io.plugins import ang, ctf
    except ImportError:
        raise InputError(
            "reading an EBSD map needs orix: pip install 'dolfinx-let[ebsd]'"
        ) from None
    lines = decode(path.read_bytes()).encode("ascii", "replace").decode().strip().split("\n")
    is_ang = path.suffix.lower() == ".ang"
    heads = (k + 1 for k, line in enumerate(lines) if line.lower().split()[:2] == ["phase", "x"])
    start = sum(line.startswith("#") for line in lines) if is_ang else next(heads, len(lines))
    if start >= len(lines):
        raise InputError("it holds no points")
    # Some programs write decimal commas, or leave out the last columns.
    rows = [line.replace(",", ".").split() for line in lines[start:] if line.strip()]
    if (widths := set(map(len, rows))) != {len(rows[0])} or len(rows[0]) < 8:
        raise InputError(
            f"its rows have {' or '.join(map(str, sorted(widths)))} columns; is it cut off?"
        )
    padding = ["0"] * (0 if is_ang else 11 - len(rows[0]))
    header = [
        line if is_ang or ";" not in line else line.replace(",", ".") for line in lines[:start]
    ]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        copy = Path(folder, "map")
        copy.write_text("\n".join([*header, *("\t".join(row + padding) for row in rows), ""]))
        found = ang.file_reader(str(copy), False) if is_ang else ctf.file_reader(str(copy))
    return found, np.array([row[:3] for row in rows], float) * is_ang


def _pixels(x: Floats, y: Floats) -> tuple[Indices, Floats, Floats]:
    """Return the scan's nearest point to each pixel or −1, a pixel's size, and the corner."""
    from scipy.spatial import KDTree

    lines, counts = np.unique(y, return_counts=True)
    if len(lines) < 2 or np.median(counts) < 2:
        raise InputError("its points do not lie in rows, so they are no map")
    row = np.sort(x[y == lines[counts.argmax()]])
    steps = np.array([np.median(np.diff(row)), np.median(np.diff(lines))])
    if not steps.all():
        raise InputError("it has several points in one place; only 2D maps are read")
    points = np.column_stack([x, y])
    lower, extent = points.min(axis=0), np.ptp(points, axis=0)
    shape = np.floor(extent / steps + 1.25).astype(int)
    if shape.prod() > 4 * len(points):
        raise InputError("its points do not fill a square or hexagonal grid")
    # In a hexagonal scan, every other row of pixels lies midway between two points.
    centers = lower + (np.indices(shape.tolist()).T + np.array([1e-2, 0])) * steps
    distance, nearest = KDTree(points).query(centers)
    return np.where(distance < steps.max(), nearest, -1), steps, lower - steps / 2


def _frame(euler_axes: Any) -> Floats:
    """Return the matrix whose rows are the axes of the Euler angles, in those of the map."""
    if euler_axes is None:
        warn(
            "the Euler angles are taken to refer to the map's own x and y. Most microscopes turn "
            "one frame against the other, and the file does not say how. Give euler_axes to "
            "settle it: 'x y z' if they agree, '-y -x -z' for EDAX's usual setting 2"
        )
        return np.eye(3)
    words = euler_axes.replace(",", " ").split() if isinstance(euler_axes, str) else euler_axes
    units = {
        sign + a: float(sign + "1") * e
        for a, e in zip("xyz", np.eye(3), strict=True)
        for sign in ("", "+", "-")
    }
    frame = np.array([units.get(str(word).lower(), np.zeros(3)) for word in np.ravel(words)])
    if frame.shape != (3, 3) or np.linalg.det(frame) < 0.5:
        raise InputError(
            f"euler_axes must be right-handed directions such as '-y -x -z', not {euler_axes!r}"
        )
    return frame


def read_ebsd(path: Path, misorientation: float, euler_axes: Any, fill: bool, crop: Any) -> Grains:
    """Find the grains of a map. Points that were not indexed get the label 0, or are filled."""
    from scipy import ndimage

    scan, angles = _crystal_map(path)
    nearest, steps, corner = _pixels(scan.x, scan.y)
    if angles.max() > 1.01 * 4 * np.pi:
        raise InputError(f"an .ang file has its angles in radians, but one is {angles.max():g}")
    indexed = (nearest >= 0) & (angles.max(axis=1) < _NOT_INDEXED)[nearest]
    phases = np.where(indexed, scan.phase_id[nearest], -1)
    known = {int(number): phase for number, phase in scan.phases if number >= 0}
    if not known or (phases < 0).all():
        raise InputError("none of its points is indexed")
    symmetries = {
        number: np.eye(3)[None] if group is None else group.laue.proper_subgroup.to_matrix()
        for number, group in ((number, phase.point_group) for number, phase in known.items())
    }
    axes = scan.rotations.to_matrix()[nearest.ravel()] @ _frame(euler_axes)
    labels = segment(axes, phases, symmetries, misorientation)
    numbers, means, own = mean_orientations(axes, phases.ravel(), labels.ravel(), symmetries)
    if fill and (share := (labels == 0).mean()):
        warn(
            f"{100 * share:.3g} % of the map is not indexed, and is given to the nearest grains. "
            "If these are pores, give fill = false, and a material for the label 0"
        )
        labels = labels[
            tuple(ndimage.distance_transform_edt(labels == 0, steps[::-1], False, True))
        ]
    names = {number: phase.name.strip() for number, phase in known.items()}
    if len(set(names.values()) - {""}) < len(names):
        names = {number: str(number) for number in names}
    image = Image(labels, voxel_size=steps, origin=corner, crop=crop)
    return Grains(image, means, labels=numbers, phases=[names[number] for number in own])
