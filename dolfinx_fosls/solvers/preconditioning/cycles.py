"""The preconditioner's building blocks: multigrid, and smoothing around subspaces."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.solvers.algebra.matrices import owned_rows
from dolfinx_fosls.solvers.algebra.petsc import Owner

AMG_OPTIONS = {
    "amg_pc_type": "gamg",
    "amg_pc_gamg_threshold": 0.01,
    "amg_pc_gamg_aggressive_coarsening": 1,
    "amg_pc_gamg_graph_symmetrize": False,
    "amg_pc_gamg_coarse_eq_limit": 500,
    "amg_pc_gamg_esteig_ksp_max_it": 5,
    "amg_mg_levels_ksp_type": "richardson",
    "amg_mg_levels_ksp_max_it": 1,
    "amg_mg_levels_pc_type": "sor",
    # An aggregate with fewer unknowns than rigid motions leaves empty rows on the next level.
    "amg_mg_levels_pc_sor_diagonal_shift": 1e-200,
}


class Cycle(Protocol):
    """A symmetric positive definite approximate inverse."""

    def apply(self, rhs: Any, result: Any) -> None:
        """Overwrite the Vec `result`."""


class Diagonal:
    """Division by a diagonal."""

    def __init__(self, diagonal: np.ndarray) -> None:
        self.diagonal = diagonal

    def apply(self, rhs: Any, result: Any) -> None:
        np.divide(rhs.array_r, self.diagonal, out=result.array_w)


class Scaled:
    """A multiple of a cycle, applied to each of some interleaved components."""

    def __init__(
        self, cycle: Cycle, factor: float, template: Any, own: Owner, components: int = 1
    ) -> None:
        self.cycle, self.factor, self.components = cycle, factor, components
        self.rhs, self.result = map(own, template.createVecs())

    def apply(self, rhs: Any, result: Any) -> None:
        for component in range(self.components):
            self.rhs.array_w[:] = rhs.array_r[component :: self.components]
            self.cycle.apply(self.rhs, self.result)
            np.multiply(
                self.result.array_r, self.factor, out=result.array[component :: self.components]
            )


class Smoothed:
    """Gauss-Seidel, then corrections from subspaces side by side, then Gauss-Seidel again.

    Args:
        matrix: The operator.
        subspaces: For each, the matrix from it and a cycle on it.
        own: Takes the work vectors.
        sweeps: How many before, and again after: 1, or an even number.
        by_blocks: Let PETSc invert the blocks of rows that share a pattern. With div-div or
            curl-curl those are nearly singular on tiny cells, which makes the sweep indefinite.
    """

    def __init__(
        self,
        matrix: Any,
        subspaces: Sequence[tuple[Any, Cycle]],
        own: Owner,
        sweeps: int = 2,
        by_blocks: bool = False,
    ) -> None:
        kinds = PETSc.Mat.SORType
        before = kinds.LOCAL_FORWARD_SWEEP if sweeps == 1 else kinds.LOCAL_SYMMETRIC_SWEEP
        self.before = before | kinds.ZERO_INITIAL_GUESS
        self.after = kinds.LOCAL_BACKWARD_SWEEP if sweeps == 1 else kinds.LOCAL_SYMMETRIC_SWEEP
        self.repeats = max(1, sweeps // 2)
        self.matrix, self.residual = matrix, own(matrix.createVecLeft())
        self.relaxed, self.damping = matrix, None
        if matrix.comm.size > 1:
            # Between ranks the sweep is Jacobi's, which diverges for div-div and curl-curl
            # unless those rows get a larger diagonal (l1 smoothing).
            self.relaxed, self.damping = own(matrix.copy()), own(matrix.createVecLeft())
            rows, (first, last) = abs(owned_rows(matrix)), matrix.getOwnershipRange()
            rows.data[(first <= rows.indices) & (rows.indices < last)] = 0
            self.damping.array_w[:] = rows.sum(axis=1) / 2
            self.relaxed.setDiagonal(self.damping, PETSc.InsertMode.ADD_VALUES)
        if not by_blocks:
            self.relaxed.setOption(PETSc.Mat.Option.USE_INODES, False)
        self.subspaces = [
            (transfer, cycle, own(transfer.createVecRight()), own(transfer.createVecRight()))
            for transfer, cycle in subspaces
        ]

    def apply(self, rhs: Any, result: Any) -> None:
        self.relaxed.SOR(rhs, result, sortype=self.before)
        for _ in range(self.repeats - 1):
            self._sweep(rhs, result)
        if not self.subspaces:
            return
        self.matrix.mult(result, self.residual)
        self.residual.aypx(-1.0, rhs)
        for transfer, cycle, coarse_rhs, coarse in self.subspaces:
            transfer.multTranspose(self.residual, coarse_rhs)
            cycle.apply(coarse_rhs, coarse)
            transfer.multAdd(coarse, result, result)
        for _ in range(self.repeats):
            self._sweep(rhs, result)

    def _sweep(self, rhs: Any, result: Any) -> None:
        if self.damping is not None:
            self.residual.pointwiseMult(self.damping, result)
            self.residual.axpy(1.0, rhs)
            rhs = self.residual
        self.relaxed.SOR(rhs, result, sortype=self.after)


class ExactOnPart:
    """A cycle between two exact solves for the unknowns in the mask `chosen`."""

    def __init__(self, matrix: Any, chosen: np.ndarray, cycle: Cycle, own: Owner) -> None:
        self.matrix, self.chosen, self.cycle = matrix, np.flatnonzero(chosen), cycle
        numbers = (matrix.getOwnershipRange()[0] + self.chosen).astype(PETSc.IntType)
        indices = own(PETSc.IS().createGeneral(numbers, comm=matrix.comm))
        part = own(matrix.createSubMatrix(indices, indices))
        part.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        # Rounding may have left the matrix indefinite along a mode of very little energy.
        diagonal = own(part.getDiagonal())
        diagonal.scale(1 + 1e-15)
        part.setDiagonal(diagonal)
        self.factors = own(PETSc.PC().create(matrix.comm))
        self.factors.setOperators(part)
        self.factors.setType("cholesky")
        self.factors.setFactorSolverType("mumps")
        self.factors.setUp()
        self.part_rhs, self.part_result = map(own, part.createVecs())
        self.residual, self.update = map(own, matrix.createVecs())
        self.is_whole = part.size == matrix.size

    def apply(self, rhs: Any, result: Any) -> None:
        result.zeroEntries()
        self._correct(rhs, result)
        if not self.is_whole:
            self.cycle.apply(self._residual(rhs, result), self.update)
            result.axpy(1.0, self.update)
            self._correct(self._residual(rhs, result), result)

    def _residual(self, rhs: Any, result: Any) -> Any:
        self.matrix.mult(result, self.residual)
        self.residual.aypx(-1.0, rhs)
        return self.residual

    def _correct(self, residual: Any, result: Any) -> None:
        self.part_rhs.array_w[:] = residual.array_r[self.chosen]
        self.factors.apply(self.part_rhs, self.part_result)
        result.array[self.chosen] += self.part_result.array_r


class Factored:
    """The exact inverse of a matrix that is not symmetric, on its `free` rows."""

    def __init__(self, matrix: Any, free: np.ndarray, own: Owner) -> None:
        matrix = own(matrix.copy())
        diagonal = own(matrix.getDiagonal())
        diagonal.array[~free] = 1
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(diagonal)
        factors = own(PETSc.PC().create(matrix.comm))
        factors.setOperators(matrix)
        factors.setType("lu")
        factors.setFactorSolverType("mumps")
        factors.setUp()
        self.apply = factors.apply
        self.transposed = SimpleNamespace(apply=factors.applyTranspose)


@dataclass(frozen=True)
class _Hierarchy:
    cycle: Cycle
    free: np.ndarray
    energies: np.ndarray


class Multigrids:
    """Algebraic multigrid for operators on P1. Set-up is dear, so alike operators share one."""

    def __init__(self, prefix: str, own: Owner) -> None:
        self.prefix, self.own = prefix, own
        self._built: list[_Hierarchy] = []

    def cycle(self, space: fem.FunctionSpace, matrix: Any, free: np.ndarray) -> Cycle:
        """A cycle for `matrix`, as the options under the prefix describe it."""
        if space.dofmap.bs > 1:
            if space.value_shape == (space.mesh.geometry.dim,):
                matrix.setNearNullSpace(self._rigid_motions(space, matrix))
            return self._build(matrix)
        comm, energies = space.mesh.comm, _energies(space, matrix, free)
        for built in self._built:
            if any_rank(comm, not np.array_equal(free, built.free)):
                continue
            with np.errstate(all="ignore"):
                ratios = np.nan_to_num(built.energies / energies, nan=np.inf, posinf=np.inf)
            least = comm.allreduce(ratios.min(), op=MPI.MIN)
            if comm.allreduce(ratios.max(), op=MPI.MAX) < 2 * least:
                return Scaled(built.cycle, float(least), matrix, self.own)
        self._built.append(_Hierarchy(self._build(matrix), free, energies))
        return self._built[-1].cycle

    def _rigid_motions(self, space: fem.FunctionSpace, matrix: Any) -> Any:
        coordinates = self.own(matrix.createVecRight())
        coordinates.array_w[:] = node_coordinates(space).ravel()
        return self.own(PETSc.NullSpace().createRigidBody(coordinates))

    def _build(self, matrix: Any) -> Cycle:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        pc = self.own(PETSc.PC().create(matrix.comm))
        pc.setOptionsPrefix(self.prefix)
        pc.setOperators(matrix)
        pc.setFromOptions()
        pc.setUp()
        return pc


def _energies(space: fem.FunctionSpace, matrix: Any, free: np.ndarray) -> np.ndarray:
    """Of the roughest functions, the hats, and of smooth ones, the centred coordinates."""
    vector, image = matrix.createVecs()
    matrix.getDiagonal(vector)
    energies = [vector.array_r[free]]
    for x in node_coordinates(space).T:
        vector.array_w[:] = x
        vector.array[:] = free * (x - vector.sum() / vector.size)
        matrix.mult(vector, image)
        energies.append([vector.dot(image)])
    vector.destroy()
    image.destroy()
    return np.concatenate(energies)


def node_coordinates(linear: fem.FunctionSpace) -> np.ndarray:
    """The owned nodes of a P1 space."""
    index_map, geometry = linear.dofmap.index_map, linear.mesh.geometry
    points = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    points[linear.dofmap.list] = geometry.dofmaps[0]
    return geometry.x[points[: index_map.size_local], : geometry.dim]
