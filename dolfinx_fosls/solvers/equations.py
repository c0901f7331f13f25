"""The equations of a minimum as PETSc matrices and vectors."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.exchange import offset
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Constrained
from dolfinx_fosls.problems.forms.lagrangian import Lagrangian
from dolfinx_fosls.problems.forms.recipes import derived_forms
from dolfinx_fosls.problems.spaces import L2, count_owned_dofs
from dolfinx_fosls.solvers.algebra.matrices import Assembler, squared_row_norms
from dolfinx_fosls.solvers.algebra.petsc import Owner
from dolfinx_fosls.solvers.algebra.restriction import Restriction, restrict
from dolfinx_fosls.solvers.measuring.estimator import Estimator


class Forms:
    """The compiled forms of one way to minimise: matrix blocks, load and estimator."""

    def __init__(
        self, discretization: Discretization, constrained: Constrained | None = None
    ) -> None:
        self.discretization = discretization
        self.lagrangian = Lagrangian(discretization, constrained)
        compiled = derived_forms(discretization.mesh, self.lagrangian.description, self.derive)
        self.matrix = {key: form for key, form in compiled.items() if isinstance(key, tuple)}
        self.load = {key: form for key, form in compiled.items() if isinstance(key, str)}
        self.estimator = Estimator(discretization, self.lagrangian.functions)

    def derive(self) -> dict[Any, ufl.Form]:
        """The blocks by their pairs of names, and the loads by name."""
        blocks, load = self.lagrangian.equations()
        return dict(_upright(block, form) for block, form in blocks.items()) | load


def _upright(block: tuple[str, str], form: ufl.Form) -> tuple[tuple[str, str], ufl.Form]:
    """Transpose a block that is wider than high.

    DOLFINx 0.11 transforms the degrees of freedom of a mixed trial element wrongly once a
    part's offset reaches the number of rows.
    """
    rows, columns = (argument.ufl_element().dim for argument in form.arguments())
    return (block, form) if rows >= columns else (block[::-1], ufl.adjoint(form))


def assembled(form: fem.Form) -> np.ndarray:
    """The owned entries of a linear form's vector. Collective."""
    dofmap = form.function_spaces[0].dofmap
    vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
    fem.assemble_vector(vector.array, form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: dofmap.index_map.size_local * dofmap.index_map_bs].copy()


class Equations:
    """The symmetric matrix, one block for each pair of unknowns; definite without multipliers.

    A vector holds, on each rank, the owned degrees of freedom of one unknown after the other.
    Fixed degrees of freedom have a unit row and column, and a zero load. Tied ones are treated
    alike, in the directions that are held.
    """

    def __init__(self, forms: Forms, own: Owner) -> None:
        self.forms, self.own = forms, own
        self.lagrangian = lagrangian = forms.lagrangian
        discretization = forms.discretization
        self.comm, self.spaces = discretization.domain.comm, lagrangian.spaces
        self.fields, self.multipliers = list(lagrangian.fields), list(lagrangian.constraints)
        ends = np.cumsum([0, *map(count_owned_dofs, self.spaces.values())]).tolist()
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.spaces)}
        self.fixed = {
            name: dofs[dofs < count_owned_dofs(self.spaces[name])]
            for name, dofs in lagrangian.fixed.items()
        }
        self.ties = {
            name: Restriction(fixed.ties, count_owned_dofs(self.spaces[name]), self.comm, own)
            for name, fixed in lagrangian.essential.items()
            if fixed.ties
        }
        pinned = discretization.formulation.pinned
        self.pinned = [name for name in pinned if isinstance(lagrangian.kinds.get(name), L2)]
        self.assemble = Assembler()
        self._blocks: dict[tuple[str, str], Any] = {}
        self.rhs = own(PETSc.Vec().createMPI((ends[-1], None), comm=self.comm))
        self.correction = own(self.rhs.duplicate())
        self._lumped: dict[str, np.ndarray] = {}

    def block(self, row: str, column: str) -> Any:
        """A block, assembled on first use; None where it is empty. Collective."""
        if (row, column) not in self._blocks:
            self._blocks[row, column] = self._assembled(row, column)
        return self._blocks[row, column]

    def _assembled(self, row: str, column: str) -> Any:
        if form := self.forms.matrix.get((row, column)):
            columns = None if row == column else self.free(column)
            block = self.assemble(form, self.free(row), columns)
            return self.own(
                restrict(block, self.ties.get(row), self.ties.get(column), row == column)
            )
        if (column, row) in self.forms.matrix:
            return self.own(PETSc.Mat().createTranspose(self.block(column, row)))
        if row != column:
            return None
        size = count_owned_dofs(self.spaces[row])
        arrays = (np.arange(size + 1), np.arange(size) + offset(self.comm, size))
        csr = (*(array.astype(PETSc.IntType) for array in arrays), 1.0 - self.free(row))
        return self.own(PETSc.Mat().createAIJ(((size, None),) * 2, csr=csr, comm=self.comm))

    def lump(self, name: str, diagonal: np.ndarray) -> None:
        """Let a diagonal stand for a field's block in norms, so that it need not be assembled."""
        self._lumped[name] = np.where(self.free(name), diagonal, 1.0)

    def check(self) -> None:
        """Refuse blocks that are not finite, or leave a field open. Collective."""
        self.diagonals  # noqa: B018

    @cached_property
    def diagonals(self) -> dict[str, np.ndarray]:
        """Those of the fields' blocks, checked. Collective."""
        result = {}
        for name in self.fields:
            diagonal = self._lumped.get(name)
            if diagonal is None:
                diagonal = self.own(self.block(name, name).getDiagonal()).array_r
            if any_rank(self.comm, not np.isfinite(diagonal).all()):
                raise self.forms.discretization.context.blame_non_finite()
            if any_rank(self.comm, (diagonal <= 0).any()):
                raise InputError(f"no residual determines {name!r} on a part of the mesh")
            result[name] = diagonal
        return result

    def schur_diagonal(self, multiplier: str) -> np.ndarray:
        """The diagonal of a multiplier's Schur complement, were the fields' blocks diagonal."""
        if field := self.lagrangian.constraints[multiplier].determines:
            return self.diagonals[field]
        result = np.abs(self.own(self.block(multiplier, multiplier).getDiagonal()).array_r)
        for field in self.fields:
            if block := self.block(multiplier, field):
                result += squared_row_norms(block, self.diagonals[field] ** -0.5)
        return np.where(result > 0, result, 1.0)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The square of a natural scale for each unknown. Collective."""
        parts = [*self.diagonals.values(), *map(self.schur_diagonal, self.multipliers)]
        return np.concatenate(parts)

    @cached_property
    def matrix(self) -> Any:
        """All blocks, nested. Collective."""
        nested = [[self.block(row, column) for column in self.spaces] for row in self.spaces]
        return self.own(PETSc.Mat().createNest(nested, comm=self.comm))

    def monolithic(self) -> Any:
        """A new matrix with all blocks in one, as factorizations need it.

        A null mode is removed by doubling one diagonal entry, which picks one of the solutions.
        CG does without: it would take the nearly null mode that remains for a slow one.
        """
        self.check()
        matrix = self.matrix.convert("aij", PETSc.Mat())
        for name in self.pinned:
            diagonal = self.diagonals[name] if name in self.fields else -self.schur_diagonal(name)
            pins = self.lagrangian.discretization.pins(self.spaces[name])
            first = matrix.getOwnershipRange()[0] + self.slices[name].start
            for pin in pins[pins < len(diagonal)]:
                matrix.setValue(first + pin, first + pin, diagonal[pin], addv=True)
        matrix.assemble()
        options = PETSc.Mat.Option
        matrix.setOption(options.SYMMETRIC if self.multipliers else options.SPD, True)
        return matrix

    def free(self, name: str) -> np.ndarray:
        """Which of an unknown's owned degrees of freedom may change."""
        mask = np.ones(count_owned_dofs(self.spaces[name]), dtype=bool)
        mask[self.fixed[name]] = False
        return mask

    def confine(self, name: str, values: np.ndarray) -> None:
        """Remove from an unknown's owned values what the essential conditions hold."""
        values[self.fixed[name]] = 0
        if name in self.ties:
            self.ties[name].remove_from(values)

    def assemble_load(self, forms: Forms) -> None:
        """Set `rhs` to the load of a correction to the current functions."""
        lagrangian = forms.lagrangian
        is_idle = lagrangian.has_data_in_constraints_alone and not any_rank(
            self.comm, any(function.x.array.any() for function in lagrangian.functions.values())
        )
        names = self.multipliers if is_idle else forms.load
        self.set_load({name: assembled(forms.load[name]) for name in names})
        if not np.isfinite(self.rhs.norm(PETSc.NormType.N1)):
            raise forms.discretization.context.blame_non_finite()

    def set_load(self, load: Mapping[str, np.ndarray]) -> None:
        """Set `rhs` to these owned values, and to zero for the other unknowns."""
        self.rhs.zeroEntries()
        for name, values in load.items():
            part = self.rhs.array[self.slices[name]]
            part[:] = values
            self.confine(name, part)

    def add_correction(self, functions: Mapping[str, fem.Function]) -> None:
        """Add `correction` to the fields and multipliers."""
        for name, part in self.slices.items():
            if name in self.ties:  # An iteration keeps them only as well as it has converged.
                self.ties[name].remove_from(self.correction.array[part])
            functions[name].x.array[: part.stop - part.start] += self.correction.array_r[part]
            functions[name].x.scatter_forward()

    def energy(self, name: str, values: np.ndarray) -> float:
        """v . A v with a field's own block, for values that start with the owned ones."""
        if (diagonal := self._lumped.get(name)) is not None:
            squares = values[: len(diagonal)] ** 2
            squares[self.fixed[name]] = 0
            return float(self.comm.allreduce(diagonal @ squares))
        vector, image = self.block(name, name).createVecs()
        vector.array_w[:] = values[: vector.local_size]
        self.confine(name, vector.array)
        self.block(name, name).mult(vector, image)
        energy = abs(vector.dot(image))
        vector.destroy()
        image.destroy()
        return float(energy)

    def energy_of_correction(self) -> float:
        """By how much it moves the fields, as a squared energy norm. Collective."""
        if not self.multipliers:
            return float(abs(self.rhs.dot(self.correction)))
        return sum(self.energy(n, self.correction.array_r[self.slices[n]]) for n in self.fields)
