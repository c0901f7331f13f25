"""Matrices cell by cell: from a form, and into a distributed matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph
from petsc4py import PETSc
from scipy.sparse import coo_array

from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.spaces import count_owned_dofs


def cell_matrices(mesh: Any, forms: list[ufl.Form]) -> list[np.ndarray]:
    """For each bilinear form, its matrices on the owned cells: (cell, test, trial). Collective.

    They are assembled as usual, but with rows of its own for each cell and shared columns.
    """
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    renumbered = []
    for form in forms:
        test, trial = form.arguments()
        rows = ufl.TestFunction(_renumbered(test.ufl_function_space(), apart=True))
        columns = ufl.TrialFunction(_renumbered(trial.ufl_function_space(), apart=False))
        renumbered.append(ufl.replace(form, {test: rows, trial: columns}))
    results = []
    for form, compiled in zip(forms, compile_forms(mesh, renumbered), strict=True):
        shape = (count, *(argument.ufl_element().dim for argument in form.arguments()))
        results.append(fem.assemble_matrix(compiled).data.reshape(shape).copy())
    return results


def _renumbered(space: fem.FunctionSpace, apart: bool) -> fem.FunctionSpace:
    mesh, element = space.mesh, space.ufl_element()
    cells = np.arange(len(space.dofmap.list), dtype=np.int32)[:, None]
    dofs = apart * element.dim * cells + np.arange(element.dim, dtype=np.int32)
    index_map = common.IndexMap(mesh.comm, int(dofs.max(initial=-1)) + 1)
    adjacency = graph.adjacencylist(dofs)._cpp_object
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, index_map, 1, adjacency, 1)
    built = cpp.fem.FunctionSpace_float64(mesh._cpp_object, space.element._cpp_object, dofmap)
    return fem.FunctionSpace(mesh, element, built)


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """The owned cells' local degrees of freedom, with blocks unrolled."""
    topology, block = space.mesh.topology, space.dofmap.bs
    nodes = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    unrolled = block * nodes[:, :, None] + np.arange(block, dtype=np.int32)
    return unrolled.reshape(len(nodes), space.ufl_element().dim)


@dataclass(frozen=True)
class Numbering:
    """Where the cells' degrees of freedom lie in a distributed vector.

    Attributes:
        cells: (cell, position) to local degree of freedom.
        numbers: Local degree of freedom to global entry; negative for one that has none.
        num_owned: The length of this rank's part of the vector.
    """

    cells: np.ndarray
    numbers: np.ndarray
    num_owned: int

    @classmethod
    def of_space(cls, space: fem.FunctionSpace, fixed: np.ndarray) -> "Numbering":
        """That of DOLFINx, without the `fixed` local degrees of freedom."""
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        numbers = (block * nodes[:, None] + np.arange(block)).ravel()
        numbers[fixed] = -1
        return cls(cell_dofs(space), numbers, count_owned_dofs(space))


def from_cells(comm: Any, values: np.ndarray, rows: Numbering, columns: Numbering) -> Any:
    """The sum of the cells' matrices, as a PETSc matrix. Collective."""
    places = np.broadcast_arrays(rows.cells[:, :, None], columns.cells[:, None, :])
    shape = (len(rows.numbers), len(columns.numbers))
    # SciPy adds up repeated entries several times faster than PETSc does.
    summed = coo_array((values.ravel(), tuple(p.ravel() for p in places)), shape=shape).tocsr()
    summed.eliminate_zeros()
    entries = summed.tocoo()
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((rows.num_owned, None), (columns.num_owned, None)))
    matrix.setType("aij")
    indices = (rows.numbers[entries.row], columns.numbers[entries.col])
    matrix.setPreallocationCOO(*(index.astype(PETSc.IntType) for index in indices))
    matrix.setValuesCOO(entries.data)
    return matrix
