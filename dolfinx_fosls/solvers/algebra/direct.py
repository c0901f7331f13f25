"""Factoring the matrix: Cholesky, or LDL^T with pivoting where there are multipliers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_fosls.errors import SingularMatrixError, SolverError
from dolfinx_fosls.solvers.algebra.ksp import Goal, LinearSolver
from dolfinx_fosls.solvers.equations import Equations

FACTORIZATIONS = ("cholesky", "lu")

_MINIMUM_FILL, _AUTOMATIC = 2, 7
# MUMPS's error codes, INFOG(1).
_SINGULAR = (-6, -10, -40)
_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_CAUSES = {
    **dict.fromkeys((-5, -7, -13), "it ran out of memory; try solver='iterative' or more ranks"),
    **dict.fromkeys(_WORKSPACE, "its workspace is too small; raise mat_mumps_icntl_14"),
    **dict.fromkeys(
        (-4, -38, -39, -50, -88, -89), "the ordering failed; choose another with mat_mumps_icntl_7"
    ),
    **dict.fromkeys(
        (-90, -91, -92), "its out-of-core files cannot be written; check mat_mumps_ooc_tmpdir"
    ),
    -19: "it needs more memory than mat_mumps_icntl_23 allows",
    -51: "the matrix is too large for the ordering's 32-bit indices; try solver='iterative'",
}
# In percent above MUMPS's forecast, which cannot know how many pivots will be delayed.
_WORKSPACES = (40, 200, 600)


class _WorkspaceError(SolverError):
    pass


class Direct(LinearSolver):
    """MUMPS, unless the options name another package."""

    method = "direct"

    def __init__(self, equations: Equations, options: Mapping[str, Any]) -> None:
        for self._workspace in _WORKSPACES:
            try:
                super().__init__(equations, options)
                return
            except _WorkspaceError:
                if self._workspace == _WORKSPACES[-1] or "mat_mumps_icntl_14" in options:
                    raise

    def _defaults(self) -> dict[str, Any]:
        # In 2D, approximate minimum fill takes half the time of nested dissection, most of which
        # goes into the ordering. It fills in badly around a weak form, which couples far.
        lagrangian = self.equations.lagrangian
        has_weak_form = any(constraint.determines for constraint in lagrangian.constraints.values())
        is_sparse = lagrangian.discretization.domain.dim == 2 and not has_weak_form
        return {
            "mat_mumps_icntl_7": _MINIMUM_FILL if is_sparse else _AUTOMATIC,
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": self._workspace,
        }

    def _set_up(self) -> None:
        equations = self.equations
        matrix = self.own(equations.monolithic())
        self._scales = self.own(equations.rhs.duplicate())
        self._scaled_rhs = self.own(equations.rhs.duplicate())
        # Pivots are chosen by size, so the unknowns must have one unit.
        self._scales.array_w[:] = equations.diagonal**-0.5 if equations.multipliers else 1.0
        matrix.diagonalScale(self._scales, self._scales)
        equations.assemble.forget()
        self.ksp.setOperators(matrix)
        self.ksp.setUp()
        self._check(True)
        if not equations.forms.discretization.formulation.traits.well_posed:
            self._refuse_singular()

    def solve(self, goal: Goal | None = None) -> int:
        equations = self.equations
        self._scaled_rhs.pointwiseMult(equations.rhs, self._scales)
        self._run(self._scaled_rhs, equations.correction)
        equations.correction.pointwiseMult(equations.correction, self._scales)
        return 0

    def _refuse_singular(self) -> None:
        """A step of inverse iteration finds a null vector that rounding hid from the pivots."""
        equations = self.equations
        scales = np.sqrt(equations.diagonal)
        noise = np.random.default_rng(equations.comm.rank).normal(size=len(scales))
        equations.rhs.array_w[:] = scales * noise
        self.solve()
        # Constraints that repeat each other leave multipliers open, which does no harm.
        fields = slice(equations.slices[equations.fields[-1]].stop)
        response = (scales * equations.correction.array_r)[fields]
        work, size = equations.comm.allreduce(response @ np.c_[noise[fields], response])
        if abs(work) <= np.finfo(float).eps * size:
            raise singular_error(bool(equations.multipliers))

    def _check(self, is_finite: bool) -> None:
        failure = self.ksp.pc.getFailedReason()
        if is_finite and self.ksp.reason >= 0 and not failure:
            return
        is_mumps = self.options["pc_factor_mat_solver_type"] == "mumps"
        raise factoring_error(self.ksp.pc, is_mumps, bool(self.equations.multipliers))


def factoring_error(pc: Any, is_mumps: bool = True, has_constraints: bool = False) -> SolverError:
    """Why a factorization has failed."""
    code = pc.getFactorMatrix().getMumpsInfog(1) if is_mumps else 0
    if code < 0 and code not in _SINGULAR:
        cause = _CAUSES.get(code, "see the code in MUMPS's manual")
        kind = _WorkspaceError if code in _WORKSPACE else SolverError
        return kind(f"the direct solver failed with MUMPS error {code}: {cause}")
    if pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        return SolverError("the direct solver ran out of memory; try solver='iterative'")
    return singular_error(has_constraints)


def singular_error(has_constraints: bool) -> SingularMatrixError:
    """The error for a matrix that cannot be inverted in double precision."""
    constraints = "constraints repeat or contradict each other, " * has_constraints
    return SingularMatrixError(
        "the least-squares matrix is singular to working precision: the residuals and boundary "
        f"conditions do not determine the fields, {constraints}or the cells' sizes or the "
        "coefficients span too many orders of magnitude"
    )
