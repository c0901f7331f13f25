"""The normal equations of a discretization as PETSc matrices and vectors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Vectors
from dolfinx_fosls.problems.spaces import count_owned_dofs
from dolfinx_fosls.solvers.matrices import Assembler
from dolfinx_fosls.solvers.petsc import Owner
from dolfinx_fosls.solvers.solution import Estimator


class Forms:
    """The compiled forms of a discretization: matrix blocks, load and estimator."""

    def __init__(self, discretization: Discretization, cells: Any = None) -> None:
        self.discretization = discretization
        self.estimator = Estimator(discretization, cells)
        blocks, load = discretization.normal_equations()
        self.ufl_matrix = dict(_upright(block, form) for block, form in blocks.items())
        everything = [*self.ufl_matrix.values(), *load.values(), *self.estimator.ufl_forms]
        compiled = iter(compile_forms(discretization.mesh, everything))
        self.matrix = {block: next(compiled) for block in self.ufl_matrix}
        self.load = {name: next(compiled) for name in load}
        self.estimator.forms = list(compiled)


def _upright(block: tuple[str, str], form: ufl.Form) -> tuple[tuple[str, str], ufl.Form]:
    """Transpose a block that is wider than high.

    DOLFINx 0.11 transforms the degrees of freedom of a mixed trial element wrongly once a
    part's offset reaches the number of rows.
    """
    rows, columns = (argument.ufl_element().dim for argument in form.arguments())
    return (block, form) if rows >= columns else (block[::-1], ufl.adjoint(form))


class Equations:
    """The symmetric positive definite matrix, one block a pair of fields.

    A vector holds, on each rank, the owned degrees of freedom of one field after the other.
    Fixed degrees of freedom have a unit row and column, and a zero load.
    """

    def __init__(self, forms: Forms, own: Owner) -> None:
        discretization = forms.discretization
        self.comm = discretization.domain.comm
        self.spaces = discretization.spaces
        ends = np.cumsum([0, *map(count_owned_dofs, self.spaces.values())]).tolist()
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.spaces)}
        self.fixed = {
            name: constraint.dofs[constraint.dofs < count_owned_dofs(self.spaces[name])]
            for name, constraint in discretization.constraints.items()
        }
        self.pinned = discretization.formulation.pinned
        self.assemble = Assembler()
        self.blocks = {}
        for (row, column), form in forms.matrix.items():
            if row == column:
                self.blocks[row, row] = own(self.assemble(form, self.free(row)))
            else:
                block = own(self.assemble(form, self.free(row), self.free(column)))
                self.blocks[row, column] = block
                self.blocks[column, row] = own(PETSc.Mat().createTranspose(block))
        nested = [[self.blocks.get((row, column)) for column in self.spaces] for row in self.spaces]
        self.matrix = own(PETSc.Mat().createNest(nested, comm=self.comm))
        self.rhs = own(PETSc.Vec().createMPI((ends[-1], None), comm=self.comm))
        self.correction = own(self.rhs.duplicate())
        diagonals = [own(self.blocks[name, name].getDiagonal()) for name in self.spaces]
        self.diagonal = np.concatenate([diagonal.array_r for diagonal in diagonals])
        if any_rank(self.comm, not np.isfinite(self.diagonal).all()):
            raise discretization.context.blame_non_finite()
        for name, part in self.slices.items():
            if any_rank(self.comm, (self.diagonal[part] <= 0).any()):
                raise InputError(f"no residual determines {name!r} on a part of the mesh")

    def monolithic(self) -> Any:
        """A new matrix with all blocks in one, as factorizations need it.

        A null mode is removed by doubling one diagonal entry, which picks one of the solutions.
        CG does without: it would take the nearly null mode that remains for a slow one.
        """
        matrix = self.matrix.convert("aij", PETSc.Mat())
        for name in self.pinned:
            first, last = self.spaces[name].dofmap.index_map.local_range
            if first == 0 < last:
                local = self.slices[name].start
                row = matrix.getOwnershipRange()[0] + local
                matrix.setValue(row, row, 2 * self.diagonal[local])
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def count_nonzeros(self) -> int:
        """The entries on all ranks. Collective."""
        stored = {block: m for block, m in self.blocks.items() if m.type != "transpose"}
        return sum(
            int(matrix.getInfo()["nz_used"]) * (1 if row == column else 2)
            for (row, column), matrix in stored.items()
        )

    def free(self, name: str) -> np.ndarray:
        """Which of a field's owned degrees of freedom are unknown."""
        mask = np.ones(count_owned_dofs(self.spaces[name]), dtype=bool)
        mask[self.fixed[name]] = False
        return mask

    def assemble_load(self, forms: Forms) -> None:
        """Set `rhs` to the load of a correction to the current functions."""
        vectors = {}
        for name, form in forms.load.items():
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(la.InsertMode.add)
            vectors[name] = vector.array[: count_owned_dofs(self.spaces[name])]
        self.set_load(vectors)

    def set_load(self, vectors: Vectors) -> None:
        """Set `rhs` from arrays by field."""
        self.rhs.zeroEntries()
        for name, values in vectors.items():
            part = self.rhs.array[self.slices[name]]
            part[:] = values
            part[self.fixed[name]] = 0

    def add_correction(self, functions: Mapping[str, fem.Function]) -> None:
        """Add `correction` to the fields."""
        for name, part in self.slices.items():
            functions[name].x.array[: part.stop - part.start] += self.correction.array_r[part]
            functions[name].x.scatter_forward()

    def corrections(self) -> Vectors:
        """A copy of `correction`, by field."""
        return {name: self.correction.array_r[part].copy() for name, part in self.slices.items()}
