"""What the linear solvers share: a PETSc KSP under options of its own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from dolfinx_fosls.errors import InputError, SolverError, warn
from dolfinx_fosls.solvers.algebra.petsc import Owner, new_prefix, options_in_force, petsc_errors
from dolfinx_fosls.solvers.equations import Equations

# Beyond this, an iteration's running residual is lost in rounding, and a new pass takes over.
GREATEST_REDUCTION = 1e-10
_REASONS = {
    value: name
    for name, value in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith(("CONVERGED_", "DIVERGED_"))
}


@dataclass(frozen=True)
class Goal:
    """How accurate a correction must be. Apart from `fraction`, all are squared energy norms.

    Attributes:
        functional: Its value before the correction.
        fraction: The algebraic error may be this share of the root of the functional.
        ceiling: The most that the algebraic error may be for the sake of each field.
        floor: The level of rounding errors.
        size: The fields before the correction.
        is_first: No correction went before this one.
    """

    functional: float
    fraction: float
    ceiling: float
    floor: float
    size: float
    is_first: bool

    def allowed(self, functional: float) -> float:
        """The squared algebraic error that may remain at this value of the functional."""
        return max(min(self.fraction**2 * functional, self.ceiling), self.floor)


class LinearSolver(ABC):
    """Solves `equations.matrix @ correction = rhs`, any number of times.

    Attributes:
        estimates_error: Whether it can estimate its algebraic error.
        error: After a solve, the squared algebraic error; infinite if unknown.
        is_thorough: The last solve removed nearly all the error that there was, so a small
            correction shows that there was little.
    """

    method: ClassVar[str] = "iterative"
    estimates_error = False

    def __init__(self, equations: Equations, options: Mapping[str, Any]) -> None:
        self.equations, self.own, self.prefix = equations, Owner(), new_prefix()
        self.given, self.error, self.is_thorough = options, np.inf, True
        self._unread: set[str] = set()
        self.options = {**self._defaults(), **options}
        try:
            with options_in_force(self.prefix, self.options) as was_read:
                self.ksp = self.own(PETSc.KSP().create(equations.comm))
                self.ksp.setOptionsPrefix(self.prefix)
                with petsc_errors(InputError, "PETSc rejects petsc_options"):
                    self.ksp.setFromOptions()
                with petsc_errors(SolverError, f"setting up the {self.method} solver failed"):
                    self._set_up()
                self._unread = {key for key in options if not was_read(key)}
        except BaseException:
            self.destroy()
            raise

    @abstractmethod
    def _defaults(self) -> dict[str, Any]:
        """The options that the user's override."""

    @abstractmethod
    def _set_up(self) -> None:
        """Give `ksp` its matrix and preconditioner."""

    @abstractmethod
    def solve(self, goal: Goal) -> int:
        """Fill `equations.correction` and return the number of iterations."""

    def _run(self, rhs: Any, result: Any) -> None:
        with (
            options_in_force(self.prefix, self.options) as was_read,
            petsc_errors(SolverError, f"the {self.method} solver failed"),
        ):
            self.ksp.solve(rhs, result)
            unread = sorted(key for key in self._unread if not was_read(key))
        self._unread = set()
        if unread:
            warn(f"PETSc did not use these petsc_options: {', '.join(unread)}")
        self._check(bool(np.isfinite(result.norm())))

    def _check(self, is_finite: bool) -> None:
        reason = self.ksp.reason
        if reason < 0 or reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS or not is_finite:
            cause = _REASONS[reason] if reason < 0 else "it stopped without a convergence test"
            raise SolverError(
                f"the iterative solver did not converge in {self.ksp.its} iterations ({cause})"
            )

    def destroy(self) -> None:
        """Free the factors or the preconditioner. Collective."""
        self.own.destroy()
