"""What a problem hands to the solver, once its data is on a mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.spaces import Space

type Vectors = dict[str, np.ndarray]
"""One array a field, over the degrees of freedom that this rank owns."""


@dataclass(frozen=True)
class Outcome:
    """An approximation, as a problem's `review` sees it.

    Attributes:
        functions: The fields.
        residual_norms: The L2 norm of each residual.
        apply_inverse: Solves with the least-squares matrix for another load (missing fields
            and constrained entries count as zero); None if no system was solved.
    """

    functions: Mapping[str, fem.Function]
    residual_norms: list[float]
    apply_inverse: Callable[[Vectors], Vectors] | None


@dataclass(frozen=True)
class Findings:
    """What a problem adds to its Solution."""

    error_bound: float | None = None
    derived: Mapping[str, fem.Function] = field(default_factory=dict)
    cost: float | None = None


@dataclass(frozen=True)
class Forcing:
    """Where a control enters a PDE, whose `residuals` then take `source=` and `weight=`.

    Attributes:
        source: The PDE's own f.
        weight: Of the residual that holds f. Its inverse square has the unit of f / u.
        adjoint: The adjoint operator's residuals; None if it is the operator itself.
        check: Warns, given an outcome and the source, of an error that the estimate hides.
    """

    source: Expr
    weight: float
    adjoint: Callable[..., Any] | None = None
    check: Callable[[Outcome, Expr], None] | None = None


@dataclass(frozen=True)
class Formulation:
    """Fields and residuals, from which all forms derive.

    Attributes:
        fields: The spaces, with their essential conditions.
        residuals: Maps the fields, by keyword, to a list of expressions or (expression, measure).
        review: Runs on every rank after a solve: bounds, derived fields and warnings.
        gauge: Removes a mode that the functional does not see, such as a constant pressure,
            by changing the functions in place.
        pinned: Fields with one degree of freedom fixed, so that such a mode leaves the matrix.
        iterative: True if preconditioned CG needs few iterations; None if it may need hundreds,
            which pays for large 3D problems only; False if it needs the direct solver.
        users_own: The residuals come from a user: they are checked, and their numbers and
            Functions are moved to the mesh.
        forcing: Set by the PDEs that can be the state of an `OptimalControl`.
    """

    fields: Mapping[str, Space]
    residuals: Callable[..., Any]
    review: Callable[[Outcome], Findings] | None = None
    gauge: Callable[[Mapping[str, fem.Function]], None] | None = None
    pinned: tuple[str, ...] = ()
    iterative: bool | None = None
    users_own: bool = False
    forcing: Forcing | None = None
