"""A material's behaviour near its virgin state, as a linear material."""

from dataclasses import replace

from dolfinx_let._materials.laminate import Laminate
from dolfinx_let._materials.protocol import CONDUCTION, SMALL_STRAIN, Material, expansion_of
from dolfinx_let._materials.virgin import instant_tangent
from dolfinx_let._materials.void import Constant


def linearized(material: Material, heated: bool = False) -> Material:
    """Return the virgin tangent as a material; if ``heated``, with the strain of one degree."""
    kinematics = CONDUCTION if material.kinematics == CONDUCTION else SMALL_STRAIN
    if isinstance(material, Constant):  # A pore has to stay one.
        return replace(material, kinematics=kinematics)
    if heated and isinstance(material, Laminate):
        phases = {
            name: linearized(getattr(material, name), heated) for name in ("phase1", "phase2")
        }
        return Laminate(**phases, eta=material.eta, normal=material.normal)
    expansion = expansion_of(material) if heated else 0.0
    return Constant(kinematics, instant_tangent(material), expansion)
