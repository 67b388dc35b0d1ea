"""Which material is where."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_let._errors import InputError, warn
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._geometry.shapes.shape import as_shape
from dolfinx_let._materials.laminate import require_uniform
from dolfinx_let._materials.protocol import (
    Material,
    common_kinematics,
    require_material,
)
from dolfinx_let._materials.virgin import typical_tangent
from dolfinx_let._materials.void import Void, fill_voids
from dolfinx_let._model.identity import ByIdentity

_LARGEST_CONTRAST = 1e10


class Composite:
    """A matrix and the inclusions in it.

    Args:
        matrix: The material that fills what no inclusion covers.
        inclusions: Pairs of a region and its material. A region is a shape, a function of ``x``
            that is negative inside, or such a DOLFINx Function. Later ones cover earlier ones.

    Attributes:
        materials: The distinct material objects, the matrix first.
    """

    def __init__(
        self, matrix: Material | Void, inclusions: Iterable[tuple[Any, Material | Void]] = ()
    ) -> None:
        self.materials: tuple[Any, ...] = ()
        self._phases: ByIdentity[int] = ByIdentity()
        self._solids: list[Material] = []
        self._add("the matrix", matrix)
        self._inclusions: list[tuple[Any, int]] = []
        self._source: Any = None
        self._labels: dict[int, int] = {}
        for number, pair in enumerate(inclusions, 1):
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError("inclusions must be a list of (shape, material) pairs")
            region, material = pair
            phase = self._add(f"the material of shape {number}", material)
            on_mesh = hasattr(region, "function_space")
            self._inclusions.append((region if on_mesh else as_shape(region), phase))

    @classmethod
    def from_labels(cls, source: Any, materials: Mapping[Any, Material | Void]) -> "Composite":
        """Return the composite of a segmented image, or of a conforming mesh.

        Args:
            source: An ``Image``, or the DOLFINx ``MeshTags`` of all cells.
            materials: The material of each label. The first counts as the matrix.
        """
        if not isinstance(source, Image) and not hasattr(source, "topology"):
            raise InputError(
                f"labels must come from an Image or from cell tags, not a {type(source).__name__}; "
                "wrap an array in Image(...)"
            )
        if not isinstance(materials, Mapping) or not materials:
            raise InputError("materials must map each label to a material")
        composite = cls(next(iter(materials.values())))
        composite._source = source
        for label, material in materials.items():
            value = label.item() if hasattr(label, "item") else label
            if not isinstance(value, Real) or not float(value).is_integer():
                raise InputError(f"a label must be a whole number, not {label!r}")
            composite._labels[int(label)] = composite._add(f"label {label}", material)
        return composite

    @cached_property
    def _laws(self) -> list[Material]:
        """The materials, with something soft in the voids."""
        return fill_voids(self.materials)

    def _warn_of_contrast(self) -> None:
        sizes = [np.abs(typical_tangent(solid)).max() for solid in self._solids]
        if max(sizes) > _LARGEST_CONTRAST * min(sizes):
            warn(
                f"the materials differ in stiffness by more than {_LARGEST_CONTRAST:g}, so "
                "round-off limits the accuracy. Check their units; for a pore, use a void"
            )

    @property
    def _kinematics(self) -> str:
        return self._laws[0].kinematics

    def _add(self, name: str, material: Material | Void) -> int:
        if material not in self._phases:
            if not isinstance(material, Void):
                require_material(name, material)
                require_uniform(name, material)
                common_kinematics(*self._solids[:1], material)
                self._solids.append(material)
            self._phases.add(material, len(self.materials))
            self.materials += (material,)
        return self._phases[material]

    def _phase(self, material: Material) -> int:
        if material not in self._phases:
            raise InputError(f"the composite does not hold this material object: {material!r}")
        return self._phases[material]


def require_composite(composite: Any) -> Composite:
    """Return a composite as it is, and a lone material as a composite of one phase."""
    return composite if isinstance(composite, Composite) else Composite(composite)
