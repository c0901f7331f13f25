"""Conservative diffusion as two definite systems, solved one after the other by CG.

Once hybridised, the equations of u are Galerkin's, and those of the traces are the mixed
method's. The traces start from those of u, which leaves them only the discretization error.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_fosls.solvers.algebra.hybrid import TRACES, Hybrid
from dolfinx_fosls.solvers.algebra.ksp import GREATEST_REDUCTION, Goal, LinearSolver
from dolfinx_fosls.solvers.difficulty import Difficulty
from dolfinx_fosls.solvers.equations import Equations
from dolfinx_fosls.solvers.preconditioning.blocks import CycleBuilder
from dolfinx_fosls.solvers.preconditioning.cycles import AMG_OPTIONS, Cycle

# What the flux's imbalance may add to the estimate, as a multiple of `algebraic_tol`. With mixed
# conditions, the error bound weights it more heavily.
_IMBALANCE = {False: 20.0, True: 1.0}
# About the least eigenvalue of the preconditioned matrices, on an easy problem.
_LEAST_EIGENVALUE = 0.3


class SplitIteration(LinearSolver):
    """One KSP serves both systems in turn."""

    estimates_error = True

    def __init__(
        self, equations: Equations, options: Mapping[str, Any], difficulty: Difficulty, limit: int
    ) -> None:
        self.difficulty, self.limit = difficulty, limit
        super().__init__(equations, options)

    def _defaults(self) -> dict[str, Any]:
        defaults = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": self.limit}
        return {**defaults, "pc_type": "python", **AMG_OPTIONS}

    def _set_up(self) -> None:
        equations, own = self.equations, self.own
        hybrid = self.hybrid = Hybrid(equations, own, traces_only=True)
        builder = CycleBuilder(equations, self.prefix + "amg_", own)
        cycle, galerkin = builder.field(hybrid.potential), equations.block(*[hybrid.potential] * 2)
        self._systems = [(galerkin, cycle), (hybrid.facet_matrix, hybrid.cycle(builder, cycle))]
        self._vectors = [tuple(map(own, matrix.createVecs())) for matrix, _ in self._systems]
        self._work = own(hybrid.facet_matrix.createVecRight())
        self._jacobi = 1 / own(hybrid.facet_matrix.getDiagonal()).array_r
        self._imbalance_weights = hybrid.imbalance_weights()
        equations.assemble.forget()

    def solve(self, goal: Goal) -> int:
        equations, hybrid = self.equations, self.hybrid
        load = {name: equations.rhs.array_r[part] for name, part in equations.slices.items()}
        reduced = hybrid.condense(load)
        (u, u_load), (traces, _) = self._vectors
        u_load.array_w[:] = reduced[hybrid.potential]
        self._goal, self._traces_load, self._misfit = goal, reduced[TRACES], np.inf
        self.error, self.is_thorough = 0.0, True
        if goal.is_first:
            self._first_misfit = 0.0
        iterations = self._solve(0, self._is_potential_accurate)
        self._misfit = self._measure_misfit(u)
        self._first_misfit = self._first_misfit or self._misfit
        iterations += self._solve(1, self._is_flux_accurate)
        hybrid.trace.multAdd(u, traces, traces)
        found = {hybrid.potential: u.array_r, TRACES: -traces.array_r}
        found |= hybrid.expand(load, found)
        equations.correction.array_w[:] = np.concatenate([found[name] for name in equations.slices])
        self.error = max(self.error, np.finfo(float).tiny)
        return iterations

    def _solve(self, number: int, is_accurate: Callable[[Any, float], bool]) -> int:
        (matrix, cycle), (result, rhs), ksp = self._systems[number], self._vectors[number], self.ksp
        first, error, is_thorough = 0.0, 0.0, False

        def test(ksp: Any, iteration: int, norm: float) -> int:
            nonlocal first, error, is_thorough
            reasons = PETSc.KSP.ConvergedReason
            if not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            first, error = first or norm, norm**2 * self.difficulty.spread / _LEAST_EIGENVALUE
            is_thorough = norm <= GREATEST_REDUCTION * first
            return reasons.CONVERGED_ATOL if is_thorough or is_accurate(ksp, error) else 0

        ksp.reset()
        ksp.setOperators(matrix)
        ksp.pc.setPythonContext(_AsPreconditioner(cycle))
        ksp.setConvergenceTest(test)
        self._run(rhs, result)
        self.error += error
        self.is_thorough &= is_thorough
        return int(ksp.its)

    def _allowed(self) -> float:
        """The squared algebraic error that each of the two systems may keep."""
        goal = self._goal
        # The misfit stands in for the functional, which is known from the second pass on.
        functional = self._misfit if goal.is_first else min(self._misfit, goal.functional)
        return goal.allowed(functional / self.difficulty.traits.contrast) / 2

    def _is_potential_accurate(self, ksp: Any, error: float) -> bool:
        if error > self._allowed():
            return False
        self._misfit = self._measure_misfit(self._vectors[0][0])
        return error <= self._allowed()

    def _measure_misfit(self, u: Any) -> float:
        """Set the traces' residual at those of `u`. Its norm is a little below the misfit."""
        residual = self._vectors[1][1]
        self.hybrid.trace.mult(u, self._work)
        self.hybrid.facet_matrix.mult(self._work, residual)
        pins = self.hybrid.pins
        residual.array[pins] -= self.hybrid.springs * self._work.array_r[pins]
        np.subtract(self._traces_load, residual.array_r, out=residual.array)
        # In a later pass the residual is only what the first one left.
        return max(self._squared_norm(residual, self._jacobi), self._first_misfit)

    def _is_flux_accurate(self, ksp: Any, error: float) -> bool:
        if error > self._allowed():
            return False
        imbalance = self._squared_norm(ksp.buildResidual(self._work), self._imbalance_weights)
        share = self._goal.fraction * _IMBALANCE[self.hybrid.has_fixed_flux]
        return imbalance <= share**2 * self._misfit

    def _squared_norm(self, vector: Any, weights: np.ndarray) -> float:
        return float(self.equations.comm.allreduce(weights @ vector.array_r**2))


class _AsPreconditioner:
    def __init__(self, cycle: Cycle) -> None:
        self.cycle = cycle

    def apply(self, pc: Any, rhs: Any, result: Any) -> None:
        self.cycle.apply(rhs, result)
