"""How a problem describes itself, once its data is on a mesh. The solver decides the rest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.problems.data.coefficients import Coefficient
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.spaces import Space

type Term = tuple[Expr, ufl.Measure]
"""An expression, and where its square is integrated."""


@dataclass(frozen=True)
class Constraint:
    """An equation that holds exactly: the integral of `integrand(v)` is zero for all v in `space`.

    Attributes:
        space: Of the test functions, and so of the Lagrange multiplier.
        integrand: Linear in the test function, and affine in the fields.
        softness: A symmetric integrand of the multiplier and a test function, by which the
            equation may give way.
        damping: Likewise, but of each correction alone. If the equations depend on each other,
            it picks a multiplier; if they contradict each other, they hold as well as they can.
        determines: The field that it fixes alone, if it is that field's Galerkin equation.
        on_boundary: Further integrands like `integrand`, each with its measure on the boundary.
    """

    space: Space
    integrand: Callable[[Expr], Expr]
    softness: Callable[[Expr, Expr], Expr] | None = None
    damping: Callable[[Expr, Expr], Expr] | None = None
    determines: str | None = None
    on_boundary: Callable[[Expr], Sequence[Term]] | None = None


@dataclass(frozen=True)
class Constrained:
    """A minimisation under constraints. Both callables take the fields by keyword.

    Attributes:
        objective: The residuals to minimise. Those that the constraints fix may be left out.
        constraints: Returns them by the names of their multipliers.
        conjugates: A flux in H(div) and the field in H1 whose gradient it should match, if the
            objective holds no derivative of the flux, and couples them by -(flux, grad field), and
            on Robin facets by (flux . n, field).
        splits: Whether the two are then independent, as Galerkin's method and the mixed one.
        auxiliary: Further unknowns of the objective, without conditions, which no Solution keeps.
        has_data: Whether the objective of conjugate fields holds data inside the cells.
    """

    objective: Callable[..., Any]
    constraints: Callable[..., Mapping[str, Constraint]]
    conjugates: tuple[str, str] | None = None
    auxiliary: Mapping[str, Space] = field(default_factory=dict)
    splits: bool = False
    has_data: bool = False


@dataclass(frozen=True)
class Balance:
    """The residual `weight * (f + div flux + ...)`, which counts only as far as it moves u.

    Attributes:
        number: Its position among the residuals.
        weight: Its factor there.
    """

    number: int
    weight: float


@dataclass(frozen=True)
class EnergyError:
    """What the error of one field consists of, in its energy norm.

    Attributes:
        name: The field.
        energy: From a value of the field to the expressions whose L2 norms make up the norm.
        stiffness: The coefficient of the field's derivative in the energy.
        reach: About the most that a source of norm 1 can change the field, in the energy norm.
        flux: The field that approximates stiffness times derivative.
        shares: The factors of the squared residuals that count as they are, by their numbers.
        misfits: Further terms that count.
        balance: The residual of a balance law.
        sources: The names of the data in that law.
        strains: The names of data that is subtracted from the field's derivative.
        gradients: In H(curl), the residual whose action on gradients counts, and the
            coefficient of the field itself in the energy.
        pollution: The multiplier that shows how far the waves have drifted out of phase.
        importance: For an error that only feeds that of u, the most that its square counts.
        wall: On each cell, the factor of the squared misfit of Dirichlet data, if that is not
            the stiffness over the cell's detail.
        uniform: In space-time, how many more times the first of `shares` counts as far as it is
            uniform in space, for each polynomial degree in time.
    """

    name: str
    energy: Callable[[Expr], Sequence[Expr | Term]]
    stiffness: Coefficient
    reach: float
    flux: str = "sigma"
    shares: Mapping[int, float] = field(default_factory=dict)
    misfits: Sequence[Term] = ()
    balance: Balance | None = None
    sources: tuple[str, ...] = ("f",)
    strains: tuple[str, ...] = ()
    gradients: tuple[Expr, Coefficient] | None = None
    pollution: str | None = None
    importance: float = 1.0
    wall: np.ndarray | None = None
    uniform: np.ndarray | None = None


@dataclass(frozen=True)
class Shares:
    """The parts of an `EnergyError` on each owned cell, as squared L2 norms.

    Attributes:
        misfit: The terms that count as they are.
        oscillation: The balance residual without its weight, less its mean on the cell.
        imbalance: That mean.
        unseen: What the source has between the quadrature points.
        flux_data: The normal flux on the boundary, less its data.
        field_data: The field there, less its data; zero if that is rounding alone.
        misses_coefficient: Whether some cell, on any rank, misrepresents a coefficient.
    """

    misfit: np.ndarray
    oscillation: np.ndarray
    imbalance: np.ndarray
    unseen: np.ndarray
    flux_data: np.ndarray
    field_data: np.ndarray
    misses_coefficient: bool = False


@dataclass(frozen=True)
class Outcome:
    """An approximation, as a problem's `review` sees it.

    Attributes:
        functions: The fields.
        shares: The parts of the error of u; None for a `System`.
    """

    functions: Mapping[str, fem.Function]
    shares: Shares | None


@dataclass(frozen=True)
class Findings:
    """What a problem adds to its Solution.

    Attributes:
        error_bound: See `Solution`.
        derived: See `Solution`.
        cost: See `Solution`.
        may_hide_error: Unless the constraints hold, the functional may be far below the error.
        objection: Why the result cannot be trusted, whatever its figures say.
    """

    error_bound: float | None = None
    derived: Mapping[str, fem.Function] = field(default_factory=dict)
    cost: float | None = None
    may_hide_error: bool = False
    objection: str | None = None


@dataclass(frozen=True)
class Forcing:
    """Where a control enters a PDE, whose callables then take `source=`, and residuals `weight=`.

    Attributes:
        source: The PDE's own f.
        weight: Of the residual that holds f. Its inverse square has the unit of f / u.
        adjoint: The adjoint operator's residuals; None if it is the operator itself.
        capacity: The factor of the time derivative.
    """

    source: Expr
    weight: float
    adjoint: Callable[..., Any] | None = None
    capacity: float = 1.0


@dataclass(frozen=True)
class Traits:
    """What makes a problem easy or hard to solve.

    Attributes:
        contrast: The largest ratio between values of a coefficient.
        length: The length in the weight of the residual that holds the flux's derivative.
        tightly_coupled: The fields depend on each other more than on their own residuals, as
            through incompressibility or time.
        oscillatory: The solutions are waves.
        well_posed: Known to have a unique solution, unlike a user's own system.
        peclet: How far convection outweighs diffusion over the whole domain.
    """

    contrast: float = 1.0
    length: float | None = None
    tightly_coupled: bool = False
    oscillatory: bool = False
    well_posed: bool = True
    peclet: float = 0.0


@dataclass(frozen=True)
class Formulation:
    """Fields and residuals, from which all forms derive.

    Attributes:
        fields: The spaces, with their essential conditions.
        residuals: Maps the fields, by keyword, to a list of expressions or (expression, measure).
        traits: What the solver should know.
        error: Maps the fields to the parts of the error of u, those of u itself first.
        conservative: What is minimised in place of the functional, to keep the balance laws.
        softened: The plain functional's minimum, stated with its heavy balance residual as a
            soft constraint. That is more work to solve, but holds on cells of any size.
        iterated: The same minimum once more, in the form that suits an iteration best; None if
            that is the conservative form or the plain functional itself.
        review: Runs on every rank after a solve: bounds, derived fields and doubts.
        gauge: Removes a mode that the functional does not see, such as a constant pressure,
            by changing the functions in place.
        pinned: Fields and multipliers that are held at `pins`, so that such modes leave the matrix.
        pins: Maps a space to those local degrees of freedom; None for the first one alone.
        redundancy: The `Redundancy` of supports whose reactions statics does not determine.
        forcing: Set by the PDEs that can be the state of an `OptimalControl`. A text names what
            keeps this one from that.
        axisymmetric: All integrals have the weight 2 pi x[0], whose root the residuals hold.
        layer_flux: Maps the fields to the normal flux that boundary layers add to sigma's, where
            the mesh leaves them out.
        damping: Given the squares of `error_indicators` after a solve in space-time, says how the
            minimum has damped the fields, if it has.
        diffusion: The `Diffusion`, if that is all there is to the problem.
    """

    fields: Mapping[str, Space]
    residuals: Callable[..., Any]
    traits: Traits = Traits()
    error: Callable[..., list[EnergyError]] | None = None
    conservative: Constrained | None = None
    softened: Constrained | None = None
    iterated: Constrained | None = None
    review: Callable[[Outcome], Findings] | None = None
    gauge: Callable[[Mapping[str, fem.Function]], None] | None = None
    pinned: tuple[str, ...] = ()
    pins: Callable[[fem.FunctionSpace], np.ndarray] | None = None
    redundancy: Any = None
    forcing: Forcing | str | None = None
    axisymmetric: bool = False
    layer_flux: Callable[..., Sequence[Term]] | None = None
    diffusion: Any = None
    damping: Callable[..., str | None] | None = None
