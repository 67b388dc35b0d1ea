"""What a unit cell needs of a back end, and the choice between the two."""

from typing import Any, Protocol

from mpi4py import MPI

from dolfinx_let._arrays import Floats, Indices, choice
from dolfinx_let._errors import InputError
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._homogenization.memory import require_fit
from dolfinx_let._model.composite import Composite
from dolfinx_let._model.discretization import Discretization
from dolfinx_let._points.points import MaterialPoints
from dolfinx_let._results.accuracy_check import AccuracyCheck
from dolfinx_let._results.snapshot import GridPiece, MeshPiece
from dolfinx_let._solvers.options import SolverOptions
from dolfinx_let._solvers.stopping import Residual

BACKENDS = ("auto", "grid", "ufl")
BOUNDARIES = ("periodic", "displacement", "traction")


class Backend(Protocol):
    """The equilibrium of a fluctuation u under a mean gradient H. All methods are collective.

    ``u`` holds this rank's ``size`` entries, and ``H`` the active components, flat.
    """

    comm: Any
    dim: int
    size: int
    volume: float
    cell_count: int
    accuracy: AccuracyCheck

    @property
    def grid(self) -> Grid | None:
        """The grid, unless the user brought a mesh."""

    @property
    def points(self) -> MaterialPoints:
        """The material points in use."""

    def cut(self, composite: Composite, /) -> MaterialPoints:
        """Return the virgin material points of a composite."""

    def use(self, points: MaterialPoints, /) -> None:
        """Solve with these material points from now on."""

    def residual(self, u: Floats, H: Floats, linearized: bool = False) -> tuple[Residual, Floats]:
        """Return the nodal forces and the flat mean stress for the gradient H + ∇u.

        If ``linearized``, the last tangent stands in for the materials.
        """

    def linearize(self) -> None:
        """Prepare ``multiply`` and ``precondition`` for the last tangent."""

    def multiply(self, du: Floats, out: Floats, /) -> None:
        """Apply the tangent stiffness."""

    def respond(self, du: Floats, dH: Floats, out: Floats, /) -> Floats:
        """Do the same for the gradient dH + ∇du, and return the mean of the active stress."""

    def precondition(self, r: Floats, out: Floats, /) -> None:
        """Apply an approximate inverse of it."""

    def balance(self, r: Floats, /) -> None:
        """Remove the net force."""

    def locate(self, u: Floats, H: Floats) -> None:
        """Choose the field that ``sample`` and ``piece`` read."""

    def sample(self, cells: Indices) -> tuple[Floats, Floats, Indices]:
        """Return the cells' gradients, the positions of their points, and their public indices."""

    def piece(self) -> GridPiece | MeshPiece:
        """Return this rank's cells, with the displacement H·x + u on their corners."""

    def cell_keys(self) -> Indices:
        """Return a number for each cell that does not depend on the partition."""

    def cell_values(self, u: Floats) -> Floats:
        """Return the values on each cell's nodes, ``(cells, entries)``."""

    def from_cell_values(self, values: Floats) -> Floats:
        """Undo ``cell_values``."""


def make_backend(
    name: str,
    comm: MPI.Intracomm | None,
    domain: Any,
    composite: Composite,
    discretization: Discretization,
    solver: SolverOptions,
    boundary: str,
) -> tuple[str, Backend]:
    """Return the name of the back end that was chosen, and that back end."""
    choice("backend", name, BACKENDS)
    choice("boundary", boundary, BOUNDARIES)
    on_grid = isinstance(domain, Grid)
    if not on_grid and not hasattr(domain, "topology"):
        raise InputError(
            f"the domain must be a Grid or a DOLFINx mesh, not a {type(domain).__name__}"
        )
    if not on_grid and comm is not None:
        raise InputError("a mesh has its own communicator, so comm applies only to a Grid")
    if name == "grid" and not on_grid:
        raise InputError("the grid back end needs a Grid, not a DOLFINx mesh")
    comm = MPI.COMM_WORLD if comm is None else comm
    # Each back end is imported only when chosen: DOLFINx alone takes half a second to load.
    name = "grid" if on_grid and name != "ufl" else "ufl"
    if on_grid:
        require_fit(comm, domain, composite, name)
    backend: Any
    if name == "grid":
        from dolfinx_let._grid.backend import GridBackend

        backend = GridBackend(comm, domain, composite, discretization, solver, boundary)
    else:
        from dolfinx_let._fem.backend import MeshBackend
        from dolfinx_let._fem.mesh import grid_mesh

        mesh, grid = (grid_mesh(comm, domain), domain) if on_grid else (domain, None)
        backend = MeshBackend(mesh, grid, composite, discretization, solver, boundary)
    if boundary == "traction":
        from dolfinx_let._homogenization.traction import UniformTraction

        backend = UniformTraction(backend)
    return name, backend
