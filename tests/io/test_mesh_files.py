"""Meshes as gmsh, meshio and DOLFINx write them. In each, the layer x < 0.25 has the tag 2."""

import numpy as np
import pytest
from cases import run
from dolfinx import fem, io, mesh
from support import COMM, unit_mesh, write

import dolfinx_let as let
from dolfinx_let._hdf5 import load_h5py

CONDUCTORS = (
    'materials = { a = { model = "conductor", k = 1 }, b = { model = "conductor", k = 3 } }\n'
)
X = np.array([(x, y, 0.5) for y in (0, 1) for x in (0, 0.25, 1)])
QUADS = np.array([(1, 2, 5, 4), (0, 1, 4, 3)])


def gmsh_file(path, dim=2, groups=((2, [1]), (1, [2])), then=None, boxes=False, **options):
    import gmsh

    if COMM.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        for x, width in ((0, 0.25), (0.25, 0.75)):
            occ.addBox(x, 0, 0, width, 1, 1) if dim == 3 else occ.addRectangle(x, 0, 0, width, 1)
        occ.removeAllDuplicates()
        occ.synchronize()
        for tag, entities in groups:
            gmsh.model.addPhysicalGroup(dim, entities, tag)
        for name, value in {"MeshSizeMin": 0.5, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        if boxes:
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(dim)
        if then:
            then(gmsh.model)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.Barrier()
    return path


def meshio_file(path, points, cells, data, **options):
    load_h5py()
    meshio = pytest.importorskip("meshio")
    if COMM.rank == 0:
        meshio.write(path, meshio.Mesh(points, cells, cell_data=data), **options)
    COMM.Barrier()
    return path


def assert_two_layers(domain, tags):
    """Each cell has its layer's tag, and its nodes lie where its corners put them."""
    dim, cmap = domain.topology.dim, domain.geometry.cmaps[0]
    assert domain.geometry.dim == dim
    x = domain.geometry.x[domain.geometry.dofmaps[0]]
    np.testing.assert_array_equal(tags.indices, np.arange(len(x)))
    np.testing.assert_array_equal(tags.values, 1 + (x[..., 0].mean(axis=1) < 0.25))
    if cmap.degree > 1:
        points = np.random.default_rng(0).random((3, dim)) / dim
        linear = fem.coordinate_element(domain.topology.cell_type, 1)
        for nodes in x:
            straight = linear.push_forward(points, nodes[: linear.dim])
            np.testing.assert_allclose(cmap.push_forward(points, nodes), straight, atol=1e-9)


def gaps(model):
    numbers = model.mesh.getNodes()[0]
    model.mesh.renumberNodes(numbers, 1000 + 3 * numbers[::-1])


def edge_group(model):
    model.addPhysicalGroup(1, [1], 9)


GMSH = {
    **{f"version {v}": {"MshFileVersion": v} for v in (1, 2.2, 3, 4.0, 4.1)},
    **{f"binary {v}": {"MshFileVersion": v, "Binary": 1} for v in (2.2, 4.1)},
    **{
        f"partitioned {v}": {
            "MshFileVersion": v,
            "PartitionCreateGhostCells": 1,
            "then": lambda model: model.mesh.partition(3),
        }
        for v in (2.2, 4.1)
    },
    "gaps": {"then": gaps},
    "an edge group": {"then": edge_group},
    "triangles of order 4": {"ElementOrder": 4},
    "quadrilaterals of order 4": {"ElementOrder": 4, "boxes": True},
    "tetrahedra of order 4": {"ElementOrder": 4, "dim": 3},
    "hexahedra of order 3": {"ElementOrder": 3, "dim": 3, "boxes": True},
}


@pytest.mark.parametrize("name", GMSH)
def test_a_gmsh_file_brings_its_groups(folder, name):
    assert_two_layers(*let.read_mesh(gmsh_file(folder / "a.msh", **GMSH[name])))


def test_groups_need_no_entities_of_their_own_in_version_2(folder):
    data = {"gmsh:physical": [[1, 2]], "gmsh:geometrical": [[1, 1]]}
    path = meshio_file(
        folder / "a.msh", X, {"quad": QUADS}, data, file_format="gmsh22", binary=False
    )
    assert_two_layers(*let.read_mesh(path))
    saved = path.read_text().replace("\n", "\r\n").encode("utf-8-sig")
    assert_two_layers(*let.read_mesh(write(folder / "b.msh", saved)))


@pytest.mark.parametrize(("then", "first"), [(None, 2), (edge_group, 1)])
def test_cells_keep_the_order_that_checkpoints_were_written_in(folder, then, first):
    domain, tags = let.read_mesh(gmsh_file(folder / "a.msh", then=then))
    count = COMM.allreduce(np.count_nonzero(tags.values == first))
    np.testing.assert_array_equal(domain.topology.original_cell_index < count, tags.values == first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [(2, [1]), (5, [1, 2])]}, "groups 2 and 5 overlap"),
        ({"groups": [(2, [1]), (5, [1, 2])], "MshFileVersion": 2.2}, "groups 2 and 5 overlap"),
        ({"groups": [(2, [1])], "SaveAll": 1, "then": edge_group}, "in no physical group"),
    ],
)
def test_groups_that_give_no_labels_are_refused_only_as_labels(folder, options, message):
    gmsh_file(folder / "a.msh", **options)
    with pytest.raises(let.InputError, match=message):
        let.read_mesh(folder / "a.msh")
    case = 'mesh = { file = "a.msh", matrix = "b" }\ndiscretization.boundary = "traction"'
    np.testing.assert_allclose(
        run(folder, CONDUCTORS + case)[1]["conductivity"], 3 * np.eye(2), atol=1e-9
    )


@pytest.mark.parametrize(
    ("cells", "points", "message"),
    [
        ({"quad": QUADS[:1], "triangle": [(0, 1, 4), (0, 4, 3)]}, X, "cells of one type"),
        ({"wedge": [range(6)]}, X, "type (prism|wedge) are not supported"),
        (
            {"quad8": [range(8)]},
            np.random.default_rng(0).random((8, 3)),
            "8 nodes is not supported",
        ),
        ({"line": [(0, 1)]}, X, "no.* 2D or 3D cells"),
        ({"quad": QUADS}, X[:, [0, 2, 1]], "surface in space"),
        ({"triangle": [(0, 1, 3), (0, 1, 4), (0, 1, 5)]}, X, "more than two share a facet"),
        ({"triangle": [(0, 1, 60)]}, X, "node"),
    ],
)
@pytest.mark.parametrize("suffix", ["msh", "xdmf"])
def test_unsupported_cells_are_refused_on_every_rank(folder, suffix, cells, points, message):
    options = {"file_format": "gmsh22", "binary": False} if suffix == "msh" else {}
    with pytest.raises(let.InputError, match=message):
        let.read_mesh(meshio_file(folder / f"a.{suffix}", points, cells, {}, **options))


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
def test_meshio_s_xdmf_may_be_plane_in_space_with_edges_and_other_data(folder, storage):
    cells = [
        ("vertex", [[0]]),
        ("quad", QUADS[:1]),
        ("line", [(0, 1), (1, 2)]),
        ("quad", QUADS[1:]),
    ]
    data = {"quality": [[0.0], [0.5], [0.0, 0.0], [0.7]], "region": [[7], [1], [8, 9], [2]]}
    assert_two_layers(
        *let.read_mesh(meshio_file(folder / "a.xdmf", X, cells, data, data_format=storage))
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("boxes", [False, True])
def test_second_order_cells_keep_their_nodes_through_meshio_and_dolfinx(folder, dim, boxes):
    meshio = pytest.importorskip("meshio")
    read = meshio.read(
        gmsh_file(folder / "a.msh", dim, then=edge_group, boxes=boxes, ElementOrder=2), "gmsh"
    )
    data = {"region": read.cell_data["gmsh:physical"]}
    domain, tags = let.read_mesh(meshio_file(folder / "a.xdmf", read.points, read.cells, data))
    assert_two_layers(domain, tags)
    with io.XDMFFile(COMM, folder / "b.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(tags, domain.geometry)
    assert_two_layers(*let.read_mesh(folder / "b.xdmf"))


def test_one_of_several_attributes_is_never_taken_in_silence(folder):
    path = meshio_file(
        folder / "a.xdmf", X, {"quad": QUADS}, {"part": [[2, 1]], "region": [[1, 2]]}
    )
    with pytest.warns(UserWarning, match=r"'part', 'region'\. The tags are taken from 'part'"):
        assert let.read_mesh(path)[1].name == "part"
    from_gmsh = {"gmsh:geometrical": [[2, 1]], "gmsh:physical": [[1, 2]]}
    with pytest.warns(UserWarning, match="taken from 'gmsh:physical'"):
        tags = let.read_mesh(meshio_file(folder / "b.xdmf", X, {"quad": QUADS}, from_gmsh))[1]
    assert tags.name == "gmsh:physical"
    with pytest.raises(let.InputError, match="no cell attribute 'phase'; it has 'part', 'region'"):
        let.read_mesh(path, dataset="phase")
    assert let.read_mesh(path, dataset=False)[1] is None
    labels = 'dataset = "region"\nlabels = { 1 = "a", 2 = "b" }'
    for keys, expected in [(labels, [1.2, 1.5]), ('matrix = "b"', [3, 3])]:
        _, result = run(folder, f'{CONDUCTORS}[mesh]\nfile = "a.xdmf"\n{keys}')
        np.testing.assert_allclose(np.diag(result["conductivity"]), expected)


def test_dolfinx_s_xdmf_gives_the_cells_of_its_own_reader_and_passes_over_other_data(folder):
    domain = unit_mesh("tetrahedron", 4)
    cells = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
    values = 1 + (mesh.compute_midpoints(domain, 3, cells)[:, 0] < 0.25).astype(np.int32)
    facets = mesh.locate_entities_boundary(domain, 2, lambda x: x[0] == 0)
    with io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        for name, *tags in [("facets", 2, facets, 7), ("cells", 3, cells, values)]:
            tags = mesh.meshtags(domain, *tags)
            tags.name = name
            file.write_meshtags(tags, domain.geometry)
        file.write_function(fem.Function(fem.functionspace(domain, ("DG", 0))))
    found, tags = let.read_mesh(folder / "a.xdmf")
    assert_two_layers(found, tags)
    with io.XDMFFile(COMM, folder / "a.xdmf", "r") as file:
        expected = file.read_mesh()

    def nodes(domain):
        index = np.concatenate(COMM.allgather(domain.topology.original_cell_index))
        x = np.concatenate(COMM.allgather(domain.geometry.x[domain.geometry.dofmaps[0]]))
        return x[np.unique(index, return_index=True)[1]]

    np.testing.assert_array_equal(nodes(found), nodes(expected))


def test_damaged_xdmf_is_refused_on_every_rank(folder):
    path = meshio_file(folder / "a.xdmf", X, {"quad": QUADS}, {})
    xml = path.read_text()
    for content, message in [
        (xml[:-20], "cannot read the mesh file"),
        (xml.replace("a.h5", "b.h5"), "b.h5 does not exist"),
        (xml.replace("data1", "data9"), "no dataset /data9"),
        (xml.replace("Quadrilateral", "3DCoRectMesh"), "'3DCoRectMesh' is not supported"),
    ]:
        with pytest.raises(let.InputError, match=message):
            let.read_mesh(write(path, content))
