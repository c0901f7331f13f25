"""Preconditioned CG for the normal equations, which stops by the error estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_fosls.solvers.algebra.ksp import GREATEST_REDUCTION, Goal, LinearSolver
from dolfinx_fosls.solvers.difficulty import Difficulty
from dolfinx_fosls.solvers.equations import Equations
from dolfinx_fosls.solvers.preconditioning.blocks import BlockPreconditioner
from dolfinx_fosls.solvers.preconditioning.cycles import AMG_OPTIONS

_OWN_TEST = {"ksp_rtol", "ksp_atol", "ksp_type", "ksp_norm_type", "ksp_convergence_test", "pc_type"}
_LEAST_EIGENVALUE = 1e-12


class ConjugateGradients(LinearSolver):
    """CG with one cycle per field, unless the options name other methods."""

    estimates_error = True

    def __init__(
        self, equations: Equations, options: Mapping[str, Any], difficulty: Difficulty, limit: int
    ) -> None:
        self.difficulty, self.limit = difficulty, limit
        # A slow mode that the load hardly excites is missing from the first Ritz values.
        self._least_eigenvalue = max(1 / difficulty.slowness, _LEAST_EIGENVALUE)
        super().__init__(equations, options)

    def _defaults(self) -> dict[str, Any]:
        pc_type = self.given.get("pc_type", "python")
        defaults = {"ksp_type": "cg", "ksp_rtol": GREATEST_REDUCTION, "ksp_max_it": self.limit}
        defaults["pc_type"] = pc_type
        if pc_type == "fieldsplit":
            defaults["pc_fieldsplit_type"] = "additive"  # CG needs symmetry
        if self.given.get("ksp_type", "cg") == "cg":
            # The other norms add up fields of different units.
            defaults["ksp_norm_type"] = "natural"
        if self.difficulty.has_harmonic_fields and self.difficulty.dim == 2:
            # With that many iterations ahead, better interpolation repays its set-up.
            defaults["amg_pc_gamg_agg_nsmooths"] = 2
        return defaults | AMG_OPTIONS

    def _set_up(self) -> None:
        equations, ksp, pc_type = self.equations, self.ksp, self.options["pc_type"]
        equations.check()
        blocks_suffice = pc_type in ("python", "fieldsplit", "none")
        matrix = equations.matrix if blocks_suffice else self.own(equations.monolithic())
        ksp.setOperators(matrix)
        if not _OWN_TEST & set(self.given):
            ksp.setComputeSingularValues(True)
            ksp.setConvergenceTest(self._test)
        if pc_type == "python":
            ksp.pc.setPythonContext(BlockPreconditioner(equations, self.prefix + "amg_", self.own))
        elif pc_type == "fieldsplit":
            ksp.pc.setFieldSplitIS(*zip(equations.slices, matrix.getNestISs()[0], strict=True))
        equations.assemble.forget()
        ksp.setUp()

    def solve(self, goal: Goal) -> int:
        self._goal, self.error, self.is_thorough = goal, 0.0, False
        self._run(self.equations.rhs, self.equations.correction)
        return int(self.ksp.its)

    def _test(self, ksp: Any, iteration: int, norm: float) -> int:
        """Compare the algebraic error with the functional at the iterate.

        From a zero start, the iterate x lowers the functional by exactly rhs . x. The squared
        error is at most r . Br over the least eigenvalue of BA.
        """
        reasons, goal = PETSc.KSP.ConvergedReason, self._goal
        if not np.isfinite(norm):
            return reasons.DIVERGED_NANORINF
        remaining = 0.0
        if iteration == 0:
            self._initial = norm
        else:
            ritz = max(ksp.computeExtremeSingularValues()[1], np.finfo(float).eps)
            self._least_eigenvalue = min(self._least_eigenvalue, ritz)
            remaining = goal.functional - self.equations.rhs.dot(self.equations.correction)
        self.error = norm**2 / self._least_eigenvalue
        if self.error <= goal.allowed(remaining):
            return reasons.CONVERGED_ATOL
        self.is_thorough = norm <= GREATEST_REDUCTION * self._initial
        return reasons.CONVERGED_RTOL if self.is_thorough else reasons.ITERATING
