"""Heterogeneous materials in FEniCSx, without meshing their interfaces.

``__all__`` is the whole public interface. Every other name is private.
"""

import importlib
import typing

from dolfinx_let._requirements import require_fenicsx as _require_fenicsx
from dolfinx_let._version import __version__ as __version__

_require_fenicsx()

if typing.TYPE_CHECKING:
    from dolfinx_let._composite.composite import Composite as Composite
    from dolfinx_let._composite.fields import Fields as Fields
    from dolfinx_let._errors import AccuracyWarning as AccuracyWarning
    from dolfinx_let._errors import ConvergenceError as ConvergenceError
    from dolfinx_let._errors import InputError as InputError
    from dolfinx_let._fem.conforming import conforming_mesh as conforming_mesh
    from dolfinx_let._fem.field import MaterialField as MaterialField
    from dolfinx_let._fem.periodic import periodic_space as periodic_space
    from dolfinx_let._fem.problem import Problem as Problem
    from dolfinx_let._geometry.grid import Grid as Grid
    from dolfinx_let._geometry.image import Image as Image
    from dolfinx_let._geometry.packing import random_spheres as random_spheres
    from dolfinx_let._geometry.patterns import Gyroid as Gyroid
    from dolfinx_let._geometry.patterns import Spheres as Spheres
    from dolfinx_let._geometry.patterns import Weave as Weave
    from dolfinx_let._geometry.primitives import Box as Box
    from dolfinx_let._geometry.primitives import Cylinder as Cylinder
    from dolfinx_let._geometry.primitives import Ellipsoid as Ellipsoid
    from dolfinx_let._geometry.primitives import HalfSpace as HalfSpace
    from dolfinx_let._geometry.primitives import Layer as Layer
    from dolfinx_let._geometry.primitives import Sphere as Sphere
    from dolfinx_let._geometry.shape import LevelSet as LevelSet
    from dolfinx_let._homogenization.extrapolation import converge as converge
    from dolfinx_let._homogenization.step import Step as Step
    from dolfinx_let._homogenization.stiffness import Stiffness as Stiffness
    from dolfinx_let._homogenization.unit_cell import UnitCell as UnitCell
    from dolfinx_let._io.checkpoint import load_checkpoint as load_checkpoint
    from dolfinx_let._io.checkpoint import save_checkpoint as save_checkpoint
    from dolfinx_let._io.images import read_image as read_image
    from dolfinx_let._io.lists import read_fibers as read_fibers
    from dolfinx_let._io.lists import read_spheres as read_spheres
    from dolfinx_let._io.meshes import read_mesh as read_mesh
    from dolfinx_let._io.paraview import FieldWriter as FieldWriter
    from dolfinx_let._io.plots import plot_modulus as plot_modulus
    from dolfinx_let._io.plots import plot_response as plot_response
    from dolfinx_let._io.plots import plot_slice as plot_slice
    from dolfinx_let._io.surfaces import read_surface as read_surface
    from dolfinx_let._materials.autodiff import Hyperelastic as Hyperelastic
    from dolfinx_let._materials.autodiff import Inelastic as Inelastic
    from dolfinx_let._materials.conductor import Conductor as Conductor
    from dolfinx_let._materials.driver import check_tangent as check_tangent
    from dolfinx_let._materials.driver import drive as drive
    from dolfinx_let._materials.elastic import LinearElastic as LinearElastic
    from dolfinx_let._materials.finite_j2 import FiniteJ2 as FiniteJ2
    from dolfinx_let._materials.j2 import J2 as J2
    from dolfinx_let._materials.laminate import Laminate as Laminate
    from dolfinx_let._materials.neo_hookean import NeoHookean as NeoHookean
    from dolfinx_let._materials.protocol import Material as Material
    from dolfinx_let._materials.protocol import Response as Response
    from dolfinx_let._materials.void import Void as Void

# Each name is loaded when first used, so that a run on a grid never waits for DOLFINx or JAX.
_MODULES = {
    "_composite.composite": ("Composite",),
    "_composite.fields": ("Fields",),
    "_errors": ("AccuracyWarning", "ConvergenceError", "InputError"),
    "_fem.conforming": ("conforming_mesh",),
    "_fem.field": ("MaterialField",),
    "_fem.periodic": ("periodic_space",),
    "_fem.problem": ("Problem",),
    "_geometry.grid": ("Grid",),
    "_geometry.image": ("Image",),
    "_geometry.packing": ("random_spheres",),
    "_geometry.patterns": ("Gyroid", "Spheres", "Weave"),
    "_geometry.primitives": ("Box", "Cylinder", "Ellipsoid", "HalfSpace", "Layer", "Sphere"),
    "_geometry.shape": ("LevelSet",),
    "_homogenization.extrapolation": ("converge",),
    "_homogenization.step": ("Step",),
    "_homogenization.stiffness": ("Stiffness",),
    "_homogenization.unit_cell": ("UnitCell",),
    "_io.checkpoint": ("load_checkpoint", "save_checkpoint"),
    "_io.images": ("read_image",),
    "_io.lists": ("read_fibers", "read_spheres"),
    "_io.meshes": ("read_mesh",),
    "_io.paraview": ("FieldWriter",),
    "_io.plots": ("plot_modulus", "plot_response", "plot_slice"),
    "_io.surfaces": ("read_surface",),
    "_materials.autodiff": ("Hyperelastic", "Inelastic"),
    "_materials.conductor": ("Conductor",),
    "_materials.driver": ("check_tangent", "drive"),
    "_materials.elastic": ("LinearElastic",),
    "_materials.finite_j2": ("FiniteJ2",),
    "_materials.j2": ("J2",),
    "_materials.laminate": ("Laminate",),
    "_materials.neo_hookean": ("NeoHookean",),
    "_materials.protocol": ("Material", "Response"),
    "_materials.void": ("Void",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
