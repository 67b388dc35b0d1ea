"""Meshes that follow the interfaces of discs and spheres, made with gmsh."""

from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_let._arrays import Floats, count, flag
from dolfinx_let._errors import InputError
from dolfinx_let._fem.gmsh import gmsh_session
from dolfinx_let._geometry.cutting.element import make_element
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._geometry.shapes.primitives import Sphere
from dolfinx_let._geometry.shapes.shape import parts_of
from dolfinx_let._model.composite import Composite, model_of
from dolfinx_let._parallel import collective

# A centre, a radius and a phase, in the box that starts at zero and has 1 as its longest edge.
_Ball = tuple[Floats, float, int]


def _balls(grid: Grid, composite: Composite, periodic: bool) -> list[_Ball]:
    """Return the spheres, and if ``periodic`` their images, that reach into the box."""
    unit, balls = max(grid.size), []
    size = np.array(grid.size) / unit
    if model_of(composite).source is not None or model_of(composite).grains is not None:
        raise InputError("a conforming mesh is made from spheres or discs, not from labels")
    for number, (region, phase) in enumerate(model_of(composite).inclusions, 1):
        for part in parts_of(region) or [region]:
            if not isinstance(part, Sphere) or len(part.center) != len(size):
                raise InputError(
                    f"shape {number} is not a {len(size)}D Sphere, so it cannot be meshed"
                )
            center, radius = (part.center - grid.origin) / unit, part.radius / unit
            images = [center]
            if periodic:
                reach = [range(-n, n + 1) for n in np.ceil(radius / size).astype(int)]
                images = [center % size + size * shift for shift in product(*reach)]
            for x in images:
                if np.linalg.norm(x - x.clip(0, size)) < radius * (1 - 1e-9):
                    balls.append((x, radius, phase))
    return balls


def _build(gmsh: Any, size: Floats, balls: list[_Ball]) -> None:
    """Cut the box by the balls. Each piece's physical group is its phase plus one."""
    occ, dim = gmsh.model.occ, len(size)
    box = (dim, occ.addBox(0, 0, 0, *size) if dim == 3 else occ.addRectangle(0, 0, 0, *size))
    tools = [
        (dim, occ.addSphere(*x, r) if dim == 3 else occ.addDisk(*x, 0, r, r)) for x, r, _ in balls
    ]
    inside, *pieces = occ.fragment([box], tools)[1] if tools else [[box]]
    phases = dict.fromkeys(inside, 0)
    for own, (*_, phase) in zip(pieces, balls, strict=True):
        phases.update({piece: phase for piece in own if piece in phases})
    occ.remove(list({piece for own in pieces for piece in own} - phases.keys()), recursive=True)
    occ.synchronize()
    for phase in set(phases.values()):
        gmsh.model.addPhysicalGroup(
            dim, [t for (_, t), p in phases.items() if p == phase], phase + 1
        )


def _match_faces(gmsh: Any, size: Floats) -> None:
    dim, occ = len(size), gmsh.model.occ
    faces = [tag for _, tag in gmsh.model.getEntities(dim - 1)]
    centers = np.array([occ.getCenterOfMass(dim - 1, tag) for tag in faces])
    areas = np.array([occ.getMass(dim - 1, tag) for tag in faces])
    for axis, length in enumerate(size):
        shift = np.eye(4)
        shift[axis, 3] = length
        for k in np.flatnonzero(np.abs(centers[:, axis]) < 1e-7):
            gaps = np.linalg.norm(centers - centers[k] - shift[:3, 3], axis=1)
            partner = faces[np.argmin(gaps + np.abs(areas - areas[k]))]
            gmsh.model.mesh.setPeriodic(dim - 1, [partner], [faces[k]], shift.ravel().tolist())


def _unfold(gmsh: Any, size: Floats) -> None:
    """Straighten the thin tetrahedra that curving folds over at a Gauss point, and their images.

    gmsh's own remedy takes minutes, and moves the nodes of opposite faces apart.
    """
    mesh = gmsh.model.mesh
    kind = mesh.getElementType("tetrahedron", 2)
    edges = mesh.getElementEdgeNodes(kind).reshape(-1, 6, 3)
    points = make_element("tetrahedron").points
    tags, coordinates, _ = mesh.getNodes()
    x = np.zeros((tags.max() + 1, 3))
    x[tags] = coordinates.reshape(-1, 3)
    middles, straight = edges[..., 2], x[edges[..., :2]].mean(axis=2)
    curved = np.linalg.norm(x[middles] - straight, axis=2) > 1e-9
    while True:
        determinants = mesh.getJacobians(kind, points.ravel())[1].reshape(len(edges), -1)
        folded = (determinants <= 0).any(axis=1) & curved.any(axis=1)
        if not folded.any():
            return
        tree = KDTree(straight[folded][curved[folded]] % size % size, boxsize=size)
        moved = curved.copy()
        moved[curved] = tree.query(straight[curved])[0] < 1e-7
        for tag, position in dict(zip(middles[moved], straight[moved], strict=True)).items():
            mesh.setNode(tag, position, [])
        curved &= ~moved


def conforming_mesh(
    grid: Grid,
    composite: Composite,
    *,
    periodic: bool = True,
    degree: int = 1,
    quadrilaterals: bool = False,
    comm: MPI.Intracomm | None = None,
) -> tuple[Any, Composite]:
    """Mesh a composite of spheres or discs so that no cell is cut, as a reference for LET.

    Args:
        grid: The box. Its smallest spacing is the size of the cells.
        composite: Its inclusions must be ``Sphere`` or ``Spheres``.
        periodic: Whether shapes wrap around, and opposite faces match.
        degree: 1, or 2 for curved cells. A ``UnitCell`` uses elements of the same degree.
        quadrilaterals: In 2D, whether to use these in place of triangles.
        comm: The ranks that share the mesh. By default all.

    Returns:
        The DOLFINx mesh, and the same materials as a composite of its cell tags.
    """
    from dolfinx.io.gmsh import model_to_mesh

    comm = MPI.COMM_WORLD if comm is None else comm
    dim, unit = len(grid.size), max(grid.size)
    if count("degree", degree) > 2 or (flag("quadrilaterals", quadrilaterals) and dim == 3):
        raise InputError("degree must be 1 or 2, and quadrilaterals are for 2D only")
    if model_of(composite).springs:
        raise InputError("a conforming mesh has no imperfect interfaces; they need split cells")
    balls, size = _balls(grid, composite, periodic), np.array(grid.size) / unit
    # Splitting every cell of a coarser mesh in four is the one way to be sure of no triangles.
    spacing = grid.spacing.min() / unit * (2 if quadrilaterals else 1)
    options = {
        "Mesh.MeshSizeMax": spacing,
        "Mesh.MeshSizeFromPoints": 0,
        "Mesh.Algorithm": 8 if quadrilaterals else 6,
        "Mesh.RecombineAll": quadrilaterals,
        "Mesh.RecombinationAlgorithm": 0,  # The default, Blossom, takes minutes on a fine mesh.
        "Mesh.SubdivisionAlgorithm": quadrilaterals,
        "Mesh.ElementOrder": degree,
    }
    with gmsh_session(comm) as gmsh:
        with collective(comm):
            if comm.rank == 0:
                for name, value in options.items():
                    gmsh.option.setNumber(name, float(value))
                try:
                    # OpenCASCADE has absolute tolerances, hence the box of unit size.
                    _build(gmsh, size, balls)
                    if periodic:
                        _match_faces(gmsh, size)
                    gmsh.model.mesh.generate(dim)
                    if degree == 2 and dim == 3:
                        _unfold(gmsh, size)
                except Exception as error:
                    raise InputError(f"gmsh cannot mesh this geometry: {error}") from None
        data = model_to_mesh(gmsh.model, comm, 0, gdim=dim)
    x = data.mesh.geometry.x
    x[:, :dim] = grid.origin + unit * x[:, :dim]
    labels = dict(enumerate(composite.materials, 1))
    return data.mesh, Composite.from_labels(data.cell_tags, labels)
