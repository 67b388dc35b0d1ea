"""Label images."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_let._arrays import Floats, count, each_axis, lengths, point
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.grid import Grid


def axis_order(axes: str | None, dim: int) -> str:
    """Check the order of an array's axes. By default x runs fastest."""
    order = "zyx" if axes is None else str(axes).lower()
    if dim == 2:
        order = order.replace("z", "", 1)
    if sorted(order) != list("xyz"[:dim]):
        raise InputError(f"axes must be the letters of {'xyz'[:dim]!r} in some order, not {axes!r}")
    return order


class Image:
    """A segmented image with one label in each voxel, in 2D or 3D.

    Args:
        labels: Integers, booleans or whole floats. A memory-mapped array stays on disk, and each
            rank reads only its part.
        voxel_size: The edge length of a voxel, or one length each along x, y and z.
        axes: The order of the array's axes. By default ``"zyx"``, or ``"yx"`` in 2D.
        origin: The lower corner of the first voxel. By default zero.

    Attributes:
        labels: A view of the labels, indexed by x, y and z in that order.
        voxel_size: The edge lengths of a voxel along x, y and z.
        origin: The lower corner of the first voxel.
    """

    def __init__(
        self,
        labels: ArrayLike,
        *,
        voxel_size: Any = 1.0,
        axes: str | None = None,
        origin: Any = None,
    ) -> None:
        labels = np.asarray(labels)
        dim = labels.ndim
        if dim not in (2, 3) or labels.size == 0:
            raise InputError(f"an image must be a 2D or 3D array, not one of shape {labels.shape}")
        if labels.dtype.kind not in "biuf":
            raise InputError(f"an image's labels must be numbers or booleans, not {labels.dtype}")
        order = axis_order(axes, dim)
        self.labels: np.ndarray = labels.transpose([order.index(axis) for axis in "xyz"[:dim]])
        self.voxel_size: Floats = lengths("voxel_size", each_axis(voxel_size, dim), dim)
        self.origin: Floats = np.zeros(dim) if origin is None else point("origin", origin, dim)

    def grid(self, coarsen: Any = 1) -> Grid:
        """Return the grid over the image with ``coarsen`` voxels along each cell edge.

        Args:
            coarsen: One whole number, or one for each axis. Where it does not divide the image,
                the cells are slightly smaller and share the voxels on their faces.
        """
        shape = self.labels.shape
        factors = each_axis(coarsen, len(shape))
        if len(factors) != len(shape):
            raise InputError(f"coarsen must be 1 or {len(shape)} numbers, not {coarsen!r}")
        cells = [-(-n // count("coarsen", c)) for n, c in zip(shape, factors, strict=True)]
        return Grid(self.voxel_size * shape, cells, self.origin)
