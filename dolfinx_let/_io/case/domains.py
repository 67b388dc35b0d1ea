"""The domain of a case file, and what it holds."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_let._errors import InputError, warn, within
from dolfinx_let._geometry.grains.grains import Grains
from dolfinx_let._geometry.grid import Grid
from dolfinx_let._io.case.grains import from_file, materials_of, tessellated
from dolfinx_let._io.case.shapes import Setting, make_shape
from dolfinx_let._io.case.tables import (
    Table,
    as_table,
    as_tables,
    call,
    checked,
    in_folder,
    known_word,
)
from dolfinx_let._io.readers.images import read_image
from dolfinx_let._materials.protocol import Material
from dolfinx_let._model.composite import Composite, model_of
from dolfinx_let._parallel import collective


class Contents:
    """Makes the domain and the composite of the ``top`` table. Grains may add to ``materials``."""

    def __init__(self, top: Table, materials: dict[str, Material], folder: Path) -> None:
        self._top, self._materials, self._folder = top, materials, folder

    def make(self, comm: MPI.Intracomm) -> tuple[Any, Composite]:
        """Return both. Every rank must call this."""
        domains = [name for name in ("cell", "image", "mesh") if name in self._top]
        if len(domains) > 1 or not (domains or "grains" in self._top):
            raise InputError(
                "the case needs a [cell] or an [image] or a [mesh], and only one of them"
            )
        if domains == ["mesh"]:
            return self._mesh(comm)
        with collective(comm):
            return self._cell() if domains == ["cell"] else self._image()

    def _named(self, name: Any) -> Material:
        return self._materials[known_word("material", name, self._materials)]

    def _shapes(self, setting: Setting) -> list[tuple[Any, Material]]:
        inclusions = []
        for number, table in enumerate(as_tables("shapes", self._top.get("shapes", [])), 1):
            with within(f"shape {number}"):
                shape, others = make_shape(table, setting, "material")
                inclusions.append((shape, self._named(others["material"])))
        return inclusions

    def _labels(self, table: Any) -> dict[Any, Material]:
        labels: dict[Any, Material] = {}
        for key, name in as_table(table).items():
            try:
                label = float({"false": 0, "true": 1}.get(key.lower(), key))
            except ValueError:
                raise InputError(f"a label must be a whole number, not {key!r}") from None
            if label in labels:
                raise InputError(f"the label {key} is given twice")
            labels[int(key) if key.isdecimal() else label] = self._named(name)
        return labels

    def _labelled(self, source: Any, table: Any) -> Composite:
        with within("labels"):
            return Composite.from_labels(source, self._labels(table))

    def _polycrystal(self, grains: Grains, table: Table, setting: Setting) -> Composite:
        shapes = self._shapes(setting)
        with within("labels"):
            labels = self._labels(table.get("labels", {}))
        with within("[grains]"):
            materials = materials_of(grains, table, self._materials)
            composite = Composite.from_grains(grains, materials, shapes, labels=labels)
        # A misspelt name would silently leave a phase with the material of its file.
        for name, material in self._materials.items():
            if material not in model_of(composite).index:
                warn(f"no grain, shape or label has the material {name!r}")
        return composite

    def _box(self, where: str, table: Table, setting: Setting) -> Composite:
        """Return the shapes in the ``table``'s matrix, or in random grains."""
        with within(where):
            if ("grains" in self._top) == ("matrix" in table):
                missing = "matrix" not in table
                raise InputError(
                    "the key 'matrix' is missing"
                    if missing
                    else "[grains] takes the place of matrix"
                )
            matrix = self._named(table["matrix"]) if "matrix" in table else None
        if matrix is None:
            return self._polycrystal(*tessellated(self._top["grains"], setting), setting)
        return Composite(matrix, self._shapes(setting))

    def _setting(self, grid: Grid) -> Setting:
        return Setting(self._folder, np.array(grid.origin), np.array(grid.size))

    def _cell(self) -> tuple[Grid, Composite]:
        with within("[cell]"):
            grid, others = call(Grid, self._top["cell"], optional=["matrix"])
        return grid, self._box("[cell]", others, self._setting(grid))

    def _image(self) -> tuple[Grid, Composite]:
        top, image = self._top, None
        others: Table = {}
        if "shapes" in top and "grains" not in top:
            raise InputError(
                "[image] takes the place of [cell] and [[shapes]]; give one or the other"
            )
        if "image" in top:
            with within("[image]"):
                table, keys = in_folder(top["image"], self._folder), ["labels", "coarsen"]
                needed = int("grains" not in top)
                image, others = call(read_image, table, keys[:needed], keys[needed:])
                grid = image.grid(others.get("coarsen", 1))
                if "grains" not in top:
                    return grid, self._labelled(image, others["labels"])
        grains, table = from_file(top["grains"], self._folder, image)
        assert grains.image is not None
        with within("[grains]"):
            grid = grains.image.grid((others | table).get("coarsen", 1))
        return grid, self._polycrystal(grains, others | table, self._setting(grid))

    def _mesh(self, comm: MPI.Intracomm) -> tuple[Any, Composite]:
        from dolfinx_let._fem.mesh import bounding_box
        from dolfinx_let._io.readers.meshes import read_mesh

        top = self._top
        with within("[mesh]"):
            keys = ["matrix", "labels", "dataset"]
            table = checked(in_folder(top["mesh"], self._folder), ["file"], keys)
            fills = "matrix" in table or "grains" in top
            if fills == ("labels" in table) or ("labels" in table and "shapes" in top):
                raise InputError(
                    "give either matrix, with any [[shapes]], or labels for the cell tags"
                )
            dataset = table.get("dataset", None if "labels" in table else False)
            mesh, tags = read_mesh(table["file"], dataset=dataset, comm=comm)
            if "labels" in table:
                if tags is None:
                    raise InputError(
                        "labels need cell tags or physical groups, and the mesh has none"
                    )
                return mesh, self._labelled(tags, table["labels"])
        lower, upper = bounding_box(mesh)
        with collective(comm):
            return mesh, self._box("[mesh]", table, Setting(self._folder, lower, upper - lower))
