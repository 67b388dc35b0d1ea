"""Linear viscoelasticity with a Prony series."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dolfinx_let._arrays import Floats, array, choice, freeze
from dolfinx_let._errors import InputError
from dolfinx_let._materials.built_in import Solid
from dolfinx_let._materials.constants import Arguments, free_strains
from dolfinx_let._materials.law import Constants, Law
from dolfinx_let._materials.laws.elastic import bulk_and_shear, require_one_set
from dolfinx_let._materials.protocol import SMALL_STRAIN, Response, State, strain_of
from dolfinx_let._materials.tensors import isotropic_tensor

_MODULI = ("instantaneous", "long-term")


def _springs(state: State) -> Floats:
    """Return the strain of the lasting spring, and then of each that relaxes."""
    return np.concatenate([state["strain"][:, None], state["elastic_strains"]], axis=1)


@dataclass(frozen=True, kw_only=True)
class _PronyLaw(Law):
    """A spring beside ``terms`` Maxwell elements, which have the relaxation "times".

    "bulk" and "shear" hold the moduli of that spring, and then those of the elements.
    """

    terms: int

    def initial_state(self, n: int) -> State:
        return {"strain": np.zeros((n, 3, 3)), "elastic_strains": np.zeros((n, self.terms, 3, 3))}

    def update(self, H: Floats, state: State, dt: float, constants: Constants) -> Response:
        strain, x = strain_of(H, SMALL_STRAIN), dt / constants["times"]
        # Of a strain that is added at a constant rate, a spring keeps this share.
        kept = np.divide(-np.expm1(-x), x, out=np.ones(x.shape), where=x > 0)
        elastic = np.exp(-x)[..., None, None] * state["elastic_strains"]
        elastic += kept[..., None, None] * (strain - state["strain"])[:, None]
        new, K, G = {"strain": strain, "elastic_strains": elastic}, *self._moduli(constants)
        springs = _springs(new)
        stress = (2 * G[:, None] @ springs.reshape(-1, self.terms + 1, 9)).reshape(H.shape)
        pressure = ((K - 2 * G / 3) * np.einsum("nkii->nk", springs)).sum(axis=1)
        tangent = isotropic_tensor(*(M[:, 0] + (kept * M[:, 1:]).sum(axis=1) for M in (K, G)))
        tangent = np.broadcast_to(tangent, (len(H), 3, 3, 3, 3))
        stress += pressure[:, None, None] * np.eye(3)
        return Response(stress, tangent, new, np.isfinite(pressure))

    def energy(self, H: Floats, state: State, constants: Constants) -> Floats:
        springs, (K, G) = _springs(state), self._moduli(constants)
        volume, square = np.einsum("nkii->nk", springs), (springs**2).sum(axis=(2, 3))
        return ((K / 2 - G / 3) * volume**2 + G * square).sum(axis=1)

    @staticmethod
    def _moduli(constants: Constants) -> list[Floats]:
        return list(np.broadcast_arrays(constants["bulk"], constants["shear"]))


def _series(prony: Any, moduli: str) -> Floats:
    """Check the rows g, k and τ."""
    rows = np.atleast_2d(array("prony", prony))
    if rows.ndim != 2 or rows.shape[1] != 3:
        raise InputError(f"prony must have a row [g, k, tau] for each term, not {prony!r}")
    if (rows[:, :2] < 0).any() or (rows[:, 2] <= 0).any():
        raise InputError("in prony, g and k must not be negative, and tau must be positive")
    for name, total in zip("gk", rows[:, :2].sum(axis=0), strict=True):
        if total > 1 + 1e-9:
            raise InputError(
                f"the {name} of prony are shares of the instantaneous modulus, but add up to "
                f"{total:g}. Each row is [g, k, tau]"
            )
        if total > 1 - 1e-9 and moduli == "long-term":
            raise InputError(
                f"the {name} of prony add up to 1, which leaves no long-term modulus; give the "
                "instantaneous ones"
            )
    return rows


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Viscoelastic(Solid):
    """An isotropic solid at small strain, with G(t) = G₀ (1 − Σ g (1 − exp(−t/τ))), and K(t) alike.

    A step is exact for a strain that is linear in time. The state holds the last ``strain``, and
    the ``elastic_strains`` of the Maxwell elements.

    Attributes:
        E: Young's modulus.
        nu: Poisson's ratio.
        K: With ``G``, the bulk and shear moduli, in place of ``E`` and ``nu``.
        G: See ``K``.
        prony: A row [g, k, τ] for each term, as in Abaqus' ``*VISCOELASTIC, TIME=PRONY``.
        moduli: Whether the elastic constants are the ``"instantaneous"`` or the ``"long-term"``
            ones. Programs differ in their default, so there is none here.
        eigenstrain: As for ``LinearElastic``.
        expansion: As for ``LinearElastic``.
    """

    E: Any = None
    nu: Any = None
    K: Any = None
    G: Any = None
    prony: Any
    moduli: str

    kinematics: ClassVar[str] = SMALL_STRAIN
    symmetric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_one_set(self, "a viscoelastic material", ("E", "nu"), ("K", "G"))
        moduli = choice("moduli", str(self.moduli).lower().replace(" ", "-"), _MODULI)
        prony = _series(self.prony, moduli)
        law = _PronyLaw("Viscoelastic", SMALL_STRAIN, isotropic=True, terms=len(prony))
        freeze(self, moduli=moduli, prony=prony, _law=law)
        super().__post_init__()

    @staticmethod
    def _derive(given: Arguments) -> Constants:
        (g, k, times), found = given["prony"].T, {}
        for name, modulus, own in zip(
            ("bulk", "shear"), bulk_and_shear(given), (k, g), strict=True
        ):
            shares = np.append(max(1 - own.sum(), 0), own)
            found[name] = np.outer(
                modulus, shares / (shares[0] if given["moduli"] == "long-term" else 1)
            )
        return found | {"times": times[None]} | free_strains(given)
