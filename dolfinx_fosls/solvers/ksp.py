"""One PETSc solver for the normal equations: Cholesky, or preconditioned CG."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_fosls.errors import InputError, SingularMatrixError, SolverError, warn
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.spaces import VectorSpace
from dolfinx_fosls.solvers.equations import Equations
from dolfinx_fosls.solvers.petsc import Owner, new_prefix, options_in_force, petsc_errors
from dolfinx_fosls.solvers.preconditioning.blocks import BlockPreconditioner
from dolfinx_fosls.solvers.preconditioning.cycles import AMG_OPTIONS

FACTORIZATIONS = ("cholesky", "lu")
_SLOW_MODE_EIGENVALUE = 1e-3
_REASONS = {
    value: name
    for name, value in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith(("CONVERGED_", "DIVERGED_"))
}


class LinearSolver:
    """Solves `equations.matrix @ correction = rhs`, any number of times.

    Attributes:
        method: What runs once the user's options are applied: "direct" or "iterative".
        stops_by_estimate: False if the user's options chose another test or Krylov method.
        error: After a solve that stopped by the estimate, its algebraic error squared.
    """

    def __init__(
        self,
        discretization: Discretization,
        equations: Equations,
        method: str,
        options: Mapping[str, Any],
        max_iterations: int,
    ) -> None:
        self.equations, self.own, self.prefix = equations, Owner(), new_prefix()
        defaults = _defaults(method, options, max_iterations)
        self.method = "direct" if defaults["pc_type"] in FACTORIZATIONS else "iterative"
        slow_modes = self.method == "iterative" and _has_slow_modes(discretization)
        if slow_modes and discretization.domain.dim == 2:
            # With that many iterations ahead, better interpolation repays its set-up.
            defaults["amg_pc_gamg_agg_nsmooths"] = 2
        self.options = {**defaults, **options}
        self.stops_by_estimate = self.method == "iterative" and not (
            {"ksp_rtol", "ksp_atol", "ksp_type", "ksp_norm_type", "ksp_convergence_test", "pc_type"}
            & set(options)
        )
        self.error = 0.0
        self._goal = _Goal(equations, _SLOW_MODE_EIGENVALUE if slow_modes else 1.0)
        try:
            with options_in_force(self.prefix, self.options) as was_read:
                self.ksp = self._set_up(discretization)
                self._unread = {key for key in options if not was_read(key)}
        except BaseException:
            self.destroy()
            raise

    def _set_up(self, discretization: Discretization) -> Any:
        equations, own = self.equations, self.own
        ksp = own(PETSc.KSP().create(equations.comm))
        ksp.setOptionsPrefix(self.prefix)
        blocks_suffice = self.options["pc_type"] in ("python", "fieldsplit", "none")
        matrix = equations.matrix if blocks_suffice else own(equations.monolithic())
        ksp.setOperators(matrix)
        with petsc_errors(InputError, "PETSc rejects petsc_options"):
            ksp.setFromOptions()
        if self.stops_by_estimate:
            ksp.setComputeSingularValues(True)
            ksp.setConvergenceTest(self._goal.test)
        with petsc_errors(SolverError, f"setting up the {self.method} solver failed"):
            if self.options["pc_type"] == "python":
                amg_prefix = self.prefix + "amg_"
                ksp.pc.setPythonContext(
                    BlockPreconditioner(discretization, equations, amg_prefix, own)
                )
            elif self.options["pc_type"] == "fieldsplit":
                ksp.pc.setFieldSplitIS(*zip(equations.slices, matrix.getNestISs()[0], strict=True))
            equations.assemble.forget()
            ksp.setUp()
        return ksp

    def solve(
        self,
        functional: float = 0.0,
        fraction: float = 0.0,
        floor: float = 0.0,
        rtol: float = 1e-10,
    ) -> int:
        """Fill `equations.correction` and return the number of iterations.

        CG stops when its error is below `fraction` of the root of what is left of
        `functional`, or its square is below `floor`, or the residual has fallen by `rtol`.
        """
        ksp, equations = self.ksp, self.equations
        self._goal.reset(functional, fraction, floor, rtol)
        with (
            options_in_force(self.prefix, self.options) as was_read,
            petsc_errors(SolverError, f"the {self.method} solver failed"),
        ):
            ksp.solve(equations.rhs, equations.correction)
            unread = sorted(key for key in self._unread if not was_read(key))
        self._unread = set()
        if unread:
            message = f"PETSc did not use these petsc_options: {', '.join(unread)}"
            warn(message)
        self.error = self._goal.error
        self._check_convergence()
        return 0 if self.method == "direct" else int(ksp.its)

    def _check_convergence(self) -> None:
        reason = self.ksp.reason
        finite = np.isfinite(self.equations.correction.norm())
        if self.method == "direct":
            if reason < 0 or not finite:
                raise self._factorization_error()
        elif reason < 0 or reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS or not finite:
            cause = _REASONS[reason] if reason < 0 else "it stopped without a convergence test"
            raise SolverError(
                f"the iterative solver did not converge in {self.ksp.its} iterations ({cause})"
            )

    def _factorization_error(self) -> SolverError:
        if self.ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            return SolverError("the direct solver ran out of memory; try solver='iterative'")
        return singular_error()

    def destroy(self) -> None:
        """Free the factors or the preconditioner. Collective."""
        self.own.destroy()


def singular_error() -> SingularMatrixError:
    """The error for a matrix that cannot be inverted in double precision."""
    return SingularMatrixError(
        "the least-squares matrix is singular to working precision: the residuals and boundary "
        "conditions do not determine the fields, or cells are below about 1e-8 of the domain's size"
    )


def _defaults(method: str, options: Mapping[str, Any], max_iterations: int) -> dict[str, Any]:
    pc_type = options.get("pc_type", "cholesky" if method == "direct" else "python")
    if pc_type in FACTORIZATIONS:
        return {"ksp_type": "preonly", "pc_type": pc_type, "pc_factor_mat_solver_type": "mumps"}
    defaults = {
        "ksp_type": "cg",
        "ksp_rtol": 1e-10,
        "ksp_max_it": max_iterations,
        "pc_type": pc_type,
    }
    if pc_type == "fieldsplit":
        defaults["pc_fieldsplit_type"] = "additive"  # CG needs symmetry
    if options.get("ksp_type", "cg") == "cg":
        # The other norms add up fields of different units.
        defaults["ksp_norm_type"] = "natural"
    return defaults | {f"amg_{key}": value for key, value in AMG_OPTIONS.items()}


def _has_slow_modes(discretization: Discretization) -> bool:
    """Whether a hole in the domain gives H(div) or H(curl) a field without a potential.

    The preconditioner all but misses such a field, and so do CG's first Ritz values.
    """
    if not any(
        isinstance(field, VectorSpace) for field in discretization.formulation.fields.values()
    ):
        return False
    topology, euler = discretization.mesh.topology, 0
    for dim in range(topology.dim + 1):
        topology.create_entities(dim)
        euler += (-1) ** dim * topology.index_map(dim).size_global
    return euler != 1


class _Goal:
    """CG's stopping test: the algebraic error against the functional at the iterate.

    From a zero start, the iterate x lowers the functional by exactly rhs . x. The squared
    error is at most r . Br over the least eigenvalue of BA, for which the least Ritz value
    stands in.
    """

    def __init__(self, equations: Equations, least_eigenvalue: float) -> None:
        self.rhs, self.correction = equations.rhs, equations.correction
        self.least_eigenvalue = least_eigenvalue
        self.reset(0.0, 0.0, 0.0, 0.0)

    def reset(self, functional: float, fraction: float, floor: float, rtol: float) -> None:
        self.functional, self.fraction, self.floor, self.rtol = functional, fraction, floor, rtol
        self.error = self.initial = 0.0

    def test(self, ksp: Any, iteration: int, norm: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if not np.isfinite(norm):
            return reasons.DIVERGED_NANORINF
        if iteration == 0:
            self.initial, self.error = norm, norm**2
            return reasons.CONVERGED_ATOL if self.error <= self.floor else reasons.ITERATING
        ritz = ksp.computeExtremeSingularValues()[1]
        self.least_eigenvalue = min(self.least_eigenvalue, max(ritz, np.finfo(float).eps))
        self.error = norm**2 / self.least_eigenvalue
        remaining = self.functional - self.rhs.dot(self.correction)
        if self.error <= max(self.fraction**2 * remaining, self.floor):
            return reasons.CONVERGED_ATOL
        # If `remaining` is lost in rounding, the caller restarts with the true functional.
        return reasons.CONVERGED_RTOL if norm <= self.rtol * self.initial else reasons.ITERATING
