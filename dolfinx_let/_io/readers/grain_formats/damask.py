"""DAMASK's material.yaml."""

from typing import Any

import numpy as np

from dolfinx_let._errors import InputError
from dolfinx_let._geometry.grains.grains import Grains
from dolfinx_let._geometry.images.image import Image
from dolfinx_let._materials.laws.crystal_plasticity import CrystalPlasticity
from dolfinx_let._materials.laws.elastic import LinearElastic

# Each lattice's name here, and the place in h_sl-sl of the hardening by coplanar systems.
_CUBIC = {"cF": ("fcc", 1), "cI": ("bcc", 2)}

_SLIP = {
    "dot_gamma_0_sl": "reference_rate",
    "n_sl": "rate_exponent",
    "xi_0_sl": "slip_resistance",
    "xi_inf_sl": "saturation_resistance",
    "h_0_sl-sl": "hardening",
    "a_sl": "hardening_exponent",
}
_WITHOUT_EFFECT = ("type", "output", "references", "atol_xi", "atol_gamma")


def _elastic(lattice: str, C: dict[str, float]) -> LinearElastic:
    if lattice in _CUBIC:
        return LinearElastic(C11=C["C_11"], C12=C["C_12"], C44=C["C_44"])
    if lattice not in ("hP", "tI"):
        raise InputError(f"its lattice is {lattice}")
    in_plane = C["C_66"] if lattice == "tI" else (C["C_11"] - C["C_12"]) / 2
    upper = np.diag([C["C_11"], C["C_11"], C["C_33"], C["C_44"], C["C_44"], in_plane])
    upper[0, 1], upper[:2, 2] = C["C_12"], C["C_13"]
    return LinearElastic(stiffness=upper + np.triu(upper, 1).T)


def _material(phase: Any) -> Any:
    """Return the material of a phase, or raise an error that says why there is none."""
    lattice, elastic = phase["lattice"], phase["mechanical"]["elastic"]
    plastic = phase["mechanical"].get("plastic") or {"type": "none"}
    if varying := [key for key in elastic if "," in key]:
        raise InputError(f"it has {varying[0]}")
    C = {key: float(value) for key, value in elastic.items() if key.startswith("C_")}
    if plastic["type"] == "none":
        return _elastic(lattice, C)
    if plastic["type"] != "phenopowerlaw" or lattice not in _CUBIC:
        raise InputError(f"its plasticity is {plastic['type']} on the lattice {lattice}")
    if list(np.trim_zeros(np.ravel(plastic["N_sl"]), "b")) != [12]:
        raise InputError(f"its N_sl is {plastic['N_sl']}, not [12]")
    for key in sorted(plastic.keys() - {*_SLIP, *_WITHOUT_EFFECT, "N_sl", "h_sl-sl"}):
        if np.array(plastic[key], float).any():
            raise InputError(f"it has {key}")
    (name, coplanar), matrix = _CUBIC[lattice], np.array(plastic["h_sl-sl"], float)[:7]
    latent = np.delete(matrix, [0, coplanar])
    if (matrix[[0, coplanar]] != 1).any() or np.ptp(latent):
        raise InputError("its h_sl-sl is not 1 on one plane and one other number elsewhere")
    constants = {ours: float(np.ravel(plastic[theirs])[0]) for theirs, ours in _SLIP.items()}
    constants |= {f"C{k}": C[f"C_{k}"] for k in (11, 12, 44)}
    return CrystalPlasticity(lattice=name, latent_hardening=float(latent[0]), **constants)


def _material_or_reason(phase: Any) -> Any:
    try:
        return _material(phase)
    except KeyError as error:
        return f"the file does not define its {error.args[0]}"
    except (ValueError, TypeError, AttributeError, IndexError) as error:
        return f"the one in the file cannot be used: {error}"


def read_damask(text: str, image: Image) -> Grains:
    """Read each material's orientation and phase, and the phases' laws. Labels count from 0."""
    import yaml

    document = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    if not isinstance(document, dict) or not isinstance(document.get("material"), list):
        raise InputError("it has no list named material, as DAMASK's material.yaml does")
    quaternions, phases = [], []
    for label, entry in enumerate(document["material"]):
        if len(constituents := entry.get("constituents") or ()) != 1:
            raise InputError(f"material {label} has {len(constituents)} constituents, not one")
        if np.shape((own := entry["constituents"][0]).get("O")) != (4,):
            raise InputError(f"material {label} has no orientation O of four numbers")
        if not np.allclose(np.array(own.get("V_e", np.eye(3)), float), np.eye(3), 0, 1e-12):
            raise InputError(f"material {label} has an initial elastic stretch, V_e")
        quaternions.append(list(map(float, own["O"])))
        phases.append(str(own.get("phase", "")))
    grains = Grains(image, quaternions, labels=np.arange(len(phases)), phases=phases)
    defined = document.get("phase") or {}
    grains._materials = {str(name): _material_or_reason(own) for name, own in defined.items()}  # noqa: SLF001
    return grains
