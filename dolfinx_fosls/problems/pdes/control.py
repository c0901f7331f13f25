"""Optimal control: a state problem composed with its adjoint."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.data.context import Context, Data, is_zero_number, positive_number
from dolfinx_fosls.problems.forms.compiler import integrate
from dolfinx_fosls.problems.forms.formulation import (
    Constrained,
    Constraint,
    EnergyError,
    Findings,
    Formulation,
    Outcome,
    Term,
)
from dolfinx_fosls.problems.forms.residuals import data_degree, split_measures
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import PDE, StationaryPDE
from dolfinx_fosls.problems.pdes.parabolic import Parabolic
from dolfinx_fosls.problems.pdes.wave import Wave
from dolfinx_fosls.problems.physics.spacetime import SpaceTime
from dolfinx_fosls.problems.problem import Problem
from dolfinx_fosls.problems.spaces import Space

_ADJOINT = "adjoint_"


@dataclass(frozen=True, eq=False)
class OptimalControl(StationaryPDE):
    """Minimise `||u - target||^2 + regularization ||q||^2`, where q is added to the state's f.

    The fields are the state's and, with "adjoint_" before each name, the adjoint's. The solution
    also has `solution["control"]`, which is q = -adjoint_u / regularization, and `solution.cost`.
    `bcs`, `length` and `conservative` may be given here or in the state. By default the length is
    at most the width of the control's boundary layers, which keeps a small regularization
    accurate.

    Attributes:
        state: A `Poisson`, `Helmholtz`, `Elasticity`, `Maxwell`, `Stokes` or `Parabolic` problem.
        target: What u should be. None drops the term, if there is a `final_target`.
        regularization: The price of the control, a positive number.
        region: Confines q to these cells: a name, a tag, a list of those or a marker.
        final_target: For `Parabolic`: adds `final_weight ||u(T) - final_target||^2` to the cost.
        final_weight: A positive number, with the unit of time.
        initial_regularization: For `Parabolic`: adds a second control q0 to the initial value
            and `initial_regularization ||q0||^2` to the cost. q0 is the value of
            `solution["initial_control"]` at the initial time.
    """

    state: PDE
    target: Data
    regularization: float
    _: KW_ONLY
    region: Any = None
    final_target: Data = None
    final_weight: float = 1.0
    initial_regularization: float | None = None

    @property
    def space_time(self) -> bool:
        return self._state().space_time

    def spaces(self, dim: int) -> dict[str, Space]:
        return _with_adjoints(self._state().spaces(dim))

    def spaces_on(self, context: Context) -> dict[str, Space]:
        return _with_adjoints(self._state().spaces_on(context))

    def in_form(self, conservative: bool, *, insist: bool = False) -> Problem:
        state = self._state().in_form(conservative, insist=insist)
        assert isinstance(state, PDE)
        return replace(self, state=state, bcs=None, length=None, conservative=None)

    def _state(self) -> PDE:
        state = self.state
        if not isinstance(state, PDE) or isinstance(state, Wave | OptimalControl):
            raise UnsupportedError(
                "state must be a Poisson, Helmholtz, Elasticity, Maxwell, Stokes or Parabolic "
                f"problem, got {type(state).__name__}"
            )
        for name in ("final_target", "initial_regularization"):
            if getattr(self, name) is not None and not isinstance(state, Parabolic):
                raise InputError(f"{name} needs a Parabolic state")
        if not is_zero_number(getattr(state, "thermal_strain", 0.0)):
            raise UnsupportedError("a state with thermal_strain is not supported")
        if getattr(state, "axisymmetric", False):
            raise UnsupportedError("a state with axisymmetric=True is not supported")
        if self.target is None and self.final_target is None:
            raise InputError("target may be None only beside a final_target")
        if self.conservative is not None and isinstance(state, Parabolic):
            raise InputError("conservative needs a stationary state")
        for name in ("bcs", "length", "conservative"):
            if getattr(self, name) is not None:
                if getattr(state, name) is not None:
                    raise InputError(f"{name} is given twice: here and in the state")
                state = replace(state, **{name: getattr(self, name)})
        return state

    def formulate(self, context: Context) -> Formulation:
        problem = self._state()
        price = positive_number(self.regularization, "regularization")
        state = problem.formulate(context)
        forcing = state.forcing
        if forcing is None:
            raise UnsupportedError(
                f"{type(problem).__name__} has no source that a control can enter"
            )
        if "u" in state.pinned:
            raise InputError("the state has no Dirichlet condition, and a control needs one")
        if isinstance(forcing, str):
            raise UnsupportedError(f"a state with {forcing} is not supported")
        scale = min(forcing.weight, price**0.25) if problem.length is None else forcing.weight
        weight, adjoint_weight = context.number(scale), context.number(scale**-2)
        regularization = context.number(price)
        shape = forcing.source.ufl_shape
        target = None if self.target is None else context.data(self.target, "target", shape)
        cells = _control_cells(context, self.region)
        inside = 1 if cells is None else context.cellwise([(cells, np.array(1.0))])
        ends = _Ends(self, context, forcing.capacity) if isinstance(problem, Parabolic) else None

        def source(adjoint_u: Expr) -> Expr:
            return forcing.source - inside * adjoint_u / regularization

        def halves(fields: Mapping[str, Expr]) -> tuple[dict[str, Expr], dict[str, Expr]]:
            """The arguments of the state's callables, for the state and for the adjoint."""
            primal, dual = _split(fields)
            misfit = 0 * primal["u"] if target is None else primal["u"] - target
            return {**primal, "source": source(dual["u"])}, {**dual, "source": misfit}

        def joined(forward: Any, backward: Any) -> list[Term]:
            return [*forward, *((adjoint_weight * r, dx) for r, dx in split_measures(backward))]

        def residuals(**fields: Expr) -> list[Term]:
            primal, dual = halves(fields)
            start, end = ends.couplings(primal["u"], dual["u"]) if ends else ({}, {})
            adjoint = forcing.adjoint or state.residuals
            return joined(
                state.residuals(**primal, weight=weight, **start),
                adjoint(**dual, weight=weight, **end),
            )

        def laws(**fields: Expr) -> dict[str, Constraint]:
            assert state.conservative is not None
            forward, backward = (state.conservative.constraints(**half) for half in halves(fields))
            return {
                **forward,
                **{_ADJOINT + n: _of_adjoint(c, adjoint_weight) for n, c in backward.items()},
            }

        def error(**fields: Expr) -> list[EnergyError]:
            assert state.error is not None
            (forward,), (backward,) = (state.error(**half) for half in halves(fields))
            # An error in the adjoint moves u through the control, whose price limits the effect.
            gain = min(price**-0.5, (forcing.weight / np.pi) ** 2 / price)
            count = len(residuals(**fields)) // 2
            backward = replace(
                _renumbered(backward, count, scale / forcing.weight, scale**-2),
                name=_ADJOINT + "u",
                flux=_ADJOINT + "sigma",
                sources=("target",),
                pollution=None,
                importance=gain**2,
            )
            return [_renumbered(forward, 0, scale / forcing.weight, 1.0), backward]

        def gauge(functions: Mapping[str, fem.Function]) -> None:
            for half in _split(functions):
                if state.gauge:
                    state.gauge(half)

        def review(outcome: Outcome) -> Findings:
            u, p = outcome.functions["u"], outcome.functions[_ADJOINT + "u"]
            derived = {"control": _scaled(p, -1 / price, "control", cells, context.degree)}
            costs = [(inside * p / ufl.sqrt(regularization), ufl.dx)]
            if target is not None:
                costs.append((u - target, ufl.dx))
            if ends:
                costs += ends.costs(u, p)
            if self.initial_regularization is not None:
                name, factor = "initial_control", -forcing.capacity / self.initial_regularization
                derived[name] = _scaled(p, factor, name, None, context.degree)
            of_state = state.review(outcome) if state.review else Findings()
            derived |= of_state.derived
            cost = _sum_of_squares(context, costs)
            return replace(of_state, error_bound=None, derived=derived, cost=cost)

        pinned = (*state.pinned, *(_ADJOINT + name for name in state.pinned))
        # Confined to a region, a cheap control couples the fields too strongly for their blocks.
        coupled = state.traits.tightly_coupled or cells is not None
        length = state.traits.length and state.traits.length * scale / forcing.weight
        return Formulation(
            _with_adjoints(state.fields),
            residuals,
            replace(state.traits, length=length, tightly_coupled=coupled),
            state.error and error,
            conservative=state.conservative and Constrained(residuals, laws),
            review=review,
            gauge=gauge,
            pinned=pinned,
        )


def _of_adjoint(constraint: Constraint, weight: Expr) -> Constraint:
    """The same constraint, beside residuals that carry `weight`."""

    def scaled(product: Any) -> Any:
        return product and (lambda multiplier, test: product(multiplier, test) / weight**2)

    return replace(
        constraint,
        softness=scaled(constraint.softness),
        damping=scaled(constraint.damping),
        determines=constraint.determines and _ADJOINT + "u",
    )


def _renumbered(
    error: EnergyError, first: int, balance_factor: float, factor: float
) -> EnergyError:
    """For residuals that start at `first`, all times `factor`, the balance also reweighted."""
    shares = {
        first + number: share / (factor * (balance_factor if number == 0 else 1)) ** 2
        for number, share in error.shares.items()
    }
    balance = error.balance and replace(
        error.balance,
        number=first + error.balance.number,
        weight=error.balance.weight * balance_factor * factor,
    )
    return replace(error, shares=shares, balance=balance)


class _Ends:
    """The terms at the initial and the final time."""

    def __init__(self, problem: OptimalControl, context: Context, capacity: float) -> None:
        self.mesh = mesh = SpaceTime(context)
        self.capacity = context.number(capacity)
        # A term that is not wanted has the factor zero, so that all variants share one form.
        final_weight = positive_number(problem.final_weight, "final_weight")
        tracked = problem.final_target is not None
        self.final_weight = context.number(final_weight * tracked)
        target = problem.final_target if tracked else 0.0
        self.target = context.facet_data(target, "final_target", mesh.final)
        price = problem.initial_regularization
        self.gain = context.number(
            0 if price is None else 1 / positive_number(price, "initial_regularization")
        )

    def couplings(self, u: Expr, p: Expr) -> tuple[dict[str, Expr], dict[str, Expr]]:
        """The further arguments of the state's and the adjoint's residuals."""
        final = self.final_weight / self.capacity * (u - self.target)
        return {"control": -self.gain * self.capacity * p}, {"final": final}

    def costs(self, u: Expr, p: Expr) -> list[Term]:
        """Terms whose squared norms belong to the cost."""
        return [
            self.mesh.on(self.mesh.initial, ufl.sqrt(self.gain) * self.capacity * p),
            self.mesh.on(self.mesh.final, ufl.sqrt(self.final_weight) * (u - self.target)),
        ]


def _with_adjoints(spaces: Mapping[str, Space]) -> dict[str, Space]:
    adjoints = {
        _ADJOINT + name: replace(space, bcs=[bc.changed(value=0.0) for bc in space.bcs])
        for name, space in spaces.items()
    }
    return {**spaces, **adjoints}


def _split(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The state's fields and the adjoint's, both under the state's names."""
    names = [name for name in fields if not name.startswith(_ADJOINT)]
    return {n: fields[n] for n in names}, {n: fields[_ADJOINT + n] for n in names}


def _control_cells(context: Context, region: Any) -> np.ndarray | None:
    if region is None:
        return None
    cells = context.domain.cells(region)
    if not any_rank(context.domain.comm, len(cells)):
        raise InputError("the control's region holds no cell")
    return cells


def _scaled(
    function: fem.Function, factor: float, name: str, cells: np.ndarray | None, degree: int
) -> fem.Function:
    """factor * function; cut off outside `cells`, which takes a discontinuous space."""
    space = function.function_space
    if cells is None:
        result = new_function(space, name)
        result.x.array[:] = function.x.array
    else:
        element = ("DG", degree, function.ufl_shape) if function.ufl_shape else ("DG", degree)
        result = new_function(function_space(space.mesh, element), name)
        result.interpolate(function, cells)
    result.x.array[:] *= factor
    return result


def _sum_of_squares(context: Context, terms: list[Term]) -> float:
    forms = [
        ufl.inner(term, term) * measure(degree=2 * data_degree(term, context.degree))
        for term, measure in terms
    ]
    return float(integrate(context.domain.mesh, forms).sum())
