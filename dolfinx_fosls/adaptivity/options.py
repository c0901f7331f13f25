"""The options of an adaptive run, and its stopping rules."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any, Literal

from dolfinx_fosls.adaptivity.history import History
from dolfinx_fosls.adaptivity.marking import Doerfler, Marking
from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.bisection.refinement import check_bisections
from dolfinx_fosls.solvers import Quantity, Solution
from dolfinx_fosls.solvers.quantities.requests import Request, checked_request
from dolfinx_fosls.solvers.quantities.result import relative_bar

type Reason = Literal[
    "accuracy",
    "tol",
    "rtol",
    "max_dofs",
    "max_levels",
    "precision",
    "nothing_marked",
    "cross_check",
]
CONVERGED: tuple[Reason, ...] = ("accuracy", "tol", "rtol")


class DeadEnd(Exception):
    """There is no next level. All ranks raise it together, and the loop ends with its reason."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `adapt`, checked."""

    accuracy: float | None = None
    goal: Request | None = None
    tol: float | None = None
    rtol: float | None = None
    max_dofs: int | None = 10**6
    max_levels: int | None = None
    marking: Marking = field(default_factory=Doerfler)
    bisections: int = 2
    solver: str = "auto"
    petsc_options: Mapping[str, Any] | None = None
    checkpoint: PathLike | None = None
    resume: bool = False
    progress: bool | None = None

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any]) -> "Options":
        """Like `Options(**given)`, but an unknown name is an `InputError`."""
        names = [option.name for option in fields(cls)]
        if unknown := sorted(given.keys() - names):
            raise InputError(f"no option {unknown[0]!r}; the options are {', '.join(names)}")
        return cls(**given)

    def __post_init__(self) -> None:
        for name, least in [("tol", 0), ("rtol", 0), ("max_dofs", 1), ("max_levels", 1)]:
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (is_number and least <= value <= math.inf):
                raise InputError(f"{name} must be a number of at least {least}, got {value!r}")
        if self.accuracy is not None and not (
            isinstance(self.accuracy, Real) and 0 < self.accuracy < 1
        ):
            raise InputError(
                f"accuracy must lie between 0 and 1, where 0.01 means 1%; got {self.accuracy!r}"
            )
        if self.goal is not None:
            checked_request(self.goal, "goal")
        if not callable(self.marking) or isinstance(self.marking, type):
            raise InputError(f"marking must be like Doerfler(0.5), got {self.marking!r}")
        check_bisections(self.bisections)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be a path, got {self.checkpoint!r}")
        if not isinstance(self.resume, bool) or (self.resume and self.checkpoint is None):
            raise InputError("to resume, pass resume=True and the file as checkpoint=")

    @property
    def for_solve(self) -> dict[str, Any]:
        """The options that `solve` takes."""
        return {"solver": self.solver, "petsc_options": self.petsc_options}

    @property
    def has_tolerance(self) -> bool:
        """Whether the run aims at an accuracy, and not just at a size."""
        return bool(self.accuracy or self.tol or self.rtol)

    def has_checkpoint(self) -> bool:
        """Whether the checkpoint's file exists."""
        return self.checkpoint is not None and Path(self.checkpoint).exists()

    def tolerance_met(
        self, solution: Solution, history: History, quantity: Quantity | None = None
    ) -> Reason | None:
        """The first tolerance that a level meets, given the levels before it or up to it."""
        error = solution.relative_error
        if self.goal:
            error = relative_bar(quantity) if quantity else None
        if self.accuracy and error is not None and error <= self.accuracy:
            return "accuracy"
        estimate = math.hypot(solution.estimate, solution.audit.unseen_estimate)
        if estimate <= (self.tol or 0):
            return "tol"
        return "rtol" if history and estimate <= (self.rtol or 0) * history[0].estimate else None

    def reason_to_stop(
        self, solution: Solution, history: History, quantity: Quantity | None
    ) -> Reason | None:
        """The first rule that holds for the last level, of those that need no marking."""
        if met := self.tolerance_met(solution, history, quantity):
            if not solution.audit.objection:
                return met
            # Refining by the plain functional would go on for long, and mend little.
            if solution.audit.may_hide_error and met != "accuracy":
                return "cross_check"
        return "max_levels" if len(history) >= (self.max_levels or math.inf) else None

    def explain(self, reason: Reason, history: History, quantity: Quantity | None) -> str:
        """Why the run ended, in a sentence."""
        last = history[-1]
        cause = {
            "accuracy": f"it has reached accuracy={self.accuracy or 0:g}",
            "cross_check": "the estimate is small, but a cross-check shows that it hides an error",
            "tol": f"it has reached tol={self.tol or 0:g}",
            "rtol": f"it has reached rtol={self.rtol or 0:g} times the first",
            "max_dofs": f"the next mesh would exceed max_dofs={self.max_dofs}",
            "max_levels": f"max_levels={self.max_levels} is reached",
            "precision": "the cells that hold it are too small to refine in double precision",
            "nothing_marked": "no cell was marked",
        }[reason]
        short = ", short of the tolerance" * (self.has_tolerance and reason not in CONVERGED)
        figure = f"the estimate {last.estimate:.3g}"
        if quantity:
            figure = f"the goal at {quantity}".replace("±", "+/-")
        elif self.accuracy and last.relative_error is not None:
            figure = f"an error of {percentage(last.relative_error)}"
        return (
            f"stopped at level {last.level} with {last.num_dofs} unknowns and "
            f"{figure}{short}: {cause}"
        )
