"""Files of grains."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from dolfinx_let._arrays import flag, positive
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.grains.grains import Grains
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._io.files import decode, reading
from dolfinx_let._io.readers.grain_formats.damask import read_damask
from dolfinx_let._io.readers.grain_formats.dream3d import read_dream3d
from dolfinx_let._io.readers.grain_formats.ebsd import read_ebsd
from dolfinx_let._io.readers.grain_formats.tables import read_table

_TABLE, _DAMASK, _DREAM3D, _EBSD = "a table", "a DAMASK file", "a DREAM.3D file", "an EBSD map"
_KINDS = {".yaml": _DAMASK, ".yml": _DAMASK, ".ang": _EBSD, ".ctf": _EBSD}
_KINDS |= dict.fromkeys((".dream3d", ".h5", ".hdf5"), _DREAM3D)
_ARGUMENTS = {
    _TABLE: ("image", "angles", "columns"),
    _DAMASK: ("image",),
    _DREAM3D: ("dataset", "crop"),
    _EBSD: ("euler_axes", "crop"),
}


def read_grains(
    file: str | PathLike[str],
    image: Image | None = None,
    *,
    angles: str | None = None,
    columns: Sequence[str] | None = None,
    dataset: str | None = None,
    crop: Any = None,
    misorientation: float = 5.0,
    euler_axes: Any = None,
    fill: bool = True,
) -> Grains:
    """Read a table of orientations, DAMASK's material.yaml, a DREAM.3D file, or an EBSD map.

    A ``UserWarning`` says what was assumed where the file leaves a unit or a convention in doubt.

    Args:
        file: The path. The endings .yaml, .dream3d, .ang and .ctf tell the formats from a table.
        image: For a table or DAMASK's file, the label of the grain in each voxel.
        angles: For a table, as for ``Grains``. By default as its header says.
        columns: For a table, a name for each column in place of a header: phi1, Phi and phi2, or
            qw, qx, qy and qz; label; phase. Other names are ignored.
        dataset: For DREAM.3D, the array of the grains' labels. By default FeatureIds.
        crop: For a file that has its own image, as for ``Image``.
        misorientation: Where the file has no grains, neighbours that differ by fewer degrees than
            this belong to one. It gets their mean orientation.
        euler_axes: For an EBSD map, the directions in the map of the x, y and z that the Euler
            angles refer to, such as ``"-y -x -z"``.
        fill: Whether an EBSD map's points that were not indexed go to the nearest grain. Otherwise
            they have the label 0.
    """
    path = Path(file)
    kind = _KINDS.get(path.suffix.lower(), _TABLE)
    given = {"image": image, "angles": angles, "columns": columns, "dataset": dataset}
    given |= {"crop": crop, "euler_axes": euler_axes}
    with reading(path, "file of grains"):
        for name, value in given.items():
            if value is not None and name not in _ARGUMENTS[kind]:
                raise InputError(f"this is {kind}, which takes no {name}")
        if kind == _DREAM3D:
            return read_dream3d(path, dataset, positive("misorientation", misorientation), crop)
        if kind == _EBSD:
            angle = positive("misorientation", misorientation)
            return read_ebsd(path, angle, euler_axes, flag("fill", fill), crop)
        if image is None:
            raise InputError(f"this is {kind}, which needs an image of the grains")
        text = decode(path.read_bytes())
        return (
            read_damask(text, image)
            if kind == _DAMASK
            else read_table(text, image, angles, columns)
        )
