"""An estimated error bar for any request, from the solution and an adjoint of the next degree."""

from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.problems.forms.compiler import compile_expression, integrate
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.symbolic import Expr, is_zero, linear_part
from dolfinx_fosls.solvers.equations import Forms
from dolfinx_fosls.solvers.measuring.gap import system_energy
from dolfinx_fosls.solvers.minimiser import Minimiser
from dolfinx_fosls.solvers.quantities.loads import adjoint_loads
from dolfinx_fosls.solvers.quantities.requests import Flux, Integral, Request
from dolfinx_fosls.solvers.quantities.result import Quantity
from dolfinx_fosls.solvers.solution import Solution

_SAFETY = 2.0
# Of the share of a cell's error that remains at the next degree.
_MOST_REMAINING = 0.97
_ROUNDING = 1e3 * np.finfo(float).eps
_CELLS_AT_ONCE = 20_000


def estimate(
    solution: Solution, lower: Discretization, request: Request, minimiser: Minimiser
) -> tuple[Quantity, np.ndarray]:
    """Also each owned cell's share of the bar. Collective.

    Args:
        solution: Whose quantity.
        lower: Its problem's discretization.
        request: What to measure.
        minimiser: Not yet set up.
    """
    before = computed_value(solution, lower, request)
    higher = lower.problem.discretize(solution.domain, solution.degree + 1)
    better = minimiser.solution(higher)
    forms = minimiser.equations.forms
    value = computed_value(better, higher, request)

    origin = higher.problem.origin_of(request.field)
    name, scale = _stand_in(better, higher, origin[0] if origin else request.field)
    integral = request.integral(higher, higher.views[name])
    test = higher.formulation.fields[name].view(ufl.TestFunction(higher.spaces[name]))
    errors, energies = _cell_errors(better, forms), _cell_energies(forms)
    volumes, true_shape = higher.context.sizes.volume, solution.domain.gaps
    gaps = true_shape.volume / volumes if true_shape else np.zeros(len(volumes))
    own_errors = _cell_errors(solution, forms)
    # At a singularity the next degree gains little, and shows as little of the adjoint's error.
    remaining = np.minimum(errors / np.where(own_errors > 0, own_errors, np.inf), _MOST_REMAINING)
    errors = errors / np.sqrt(1 - remaining**2)
    bars, shares = [], np.zeros(len(errors))
    for load in adjoint_loads(higher, name, integral.forms(origin[1](test) if origin else test)):
        rough, whole = _dual_norms(forms, minimiser.respond(load), solution.degree)
        # The body beyond a cell's straight facet would add its own energy.
        beyond = gaps * whole * energies
        bars.append(_total(solution, (_SAFETY * errors + _ROUNDING * energies) * rough + beyond))
        shares += own_errors * rough + beyond
    is_own = origin or name == request.field
    bar = np.reshape(bars, value.shape) if is_own else scale * np.linalg.norm(bars)
    missing = _total(solution, gaps * volumes) / _total(solution, volumes)
    error = np.maximum(np.abs(value - before), bar) + (_SAFETY * missing + _ROUNDING) * np.abs(
        value
    )
    error += _SAFETY * request.shift(higher, _field(better, higher, request.field))
    if not any_rank(solution.domain.comm, shares.any()):  # The value is data, or exact.
        shares = own_errors**2
    as_given: Any = np.asarray if value.shape else float
    return Quantity(as_given(value), as_given(error), False), shares


def computed_value(
    solution: Solution, discretization: Discretization, request: Request
) -> np.ndarray:
    """That of the solution's own fields. Collective."""
    field = _field(solution, discretization, request.field)
    integral = request.integral(discretization, field)
    value = integrate(discretization.mesh, integral.forms(field))
    layers = discretization.formulation.layer_flux
    if layers and isinstance(request, Flux) and request.field == "sigma":
        value += _through_layers(discretization, integral, solution.fields)
    return value.reshape(integral.integrand(field).ufl_shape)


def _field(solution: Solution, discretization: Discretization, name: str) -> Expr:
    kind = discretization.formulation.fields.get(name)
    return kind.view(solution[name]) if kind else solution[name]


def _through_layers(
    discretization: Discretization, integral: Integral, fields: Mapping[str, fem.Function]
) -> float:
    assert discretization.formulation.layer_flux and integral.facets is not None
    terms = discretization.formulation.layer_flux(integral.facets, **fields)
    forms = [integral.density * flux * ds for flux, ds in terms]
    return float(integrate(discretization.mesh, forms).sum()) if forms else 0.0


def _stand_in(solution: Solution, discretization: Discretization, name: str) -> tuple[str, float]:
    """The unknown that a derived field comes from, and the ratio of their sizes."""
    if name in solution.fields:
        return name, 1.0
    source = "adjoint_u" if name.endswith("control") else "sigma"
    squares = [ufl.inner(f, f) * ufl.dx for f in (solution[name], solution[source])]
    derived, own = integrate(discretization.mesh, squares)
    return source, (derived / own) ** 0.5 if own else 0.0


def _cell_errors(solution: Solution, forms: Forms) -> np.ndarray:
    """On the owned cells, in the norm of what `forms` minimise."""
    indicators, scale = solution.indicators, 1.0
    formulation = forms.discretization.formulation
    constrained = formulation.conservative
    is_energy = constrained and constrained.objective is not formulation.residuals
    if is_energy and solution.error_indicators:
        audit = solution.audit
        indicators, scale = solution.error_indicators, float(np.hypot(audit.size, audit.error))
    count = forms.discretization.context.sizes.count
    return scale * indicators.x.array[indicators.function_space.dofmap.list[:count, 0]]


def _cell_energies(forms: Forms) -> np.ndarray:
    """The norms of u on the owned cells."""
    meter = forms.estimator.meter
    return np.sqrt((meter.parts[0].energy if meter else system_energy(forms.estimator.integrals))())


def _operator(forms: Forms, values: Mapping[str, fem.Function]) -> list[Expr]:
    """The objective's residuals in the cells, without their data, at these values of the fields."""
    lagrangian, terms = forms.lagrangian, []
    for residual in lagrangian.objective:
        if residual.kind == "cell":
            parts = [
                linear_part(residual.expression, lagrangian.fields[name], value)
                for name, value in values.items()
            ]
            if parts := [part for part in parts if not is_zero(part)]:
                terms.append(sum(parts[1:], parts[0]))
    return terms


def _dual_norms(
    forms: Forms, adjoint: Mapping[str, fem.Function], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """On each owned cell: of what elements of `degree` cannot follow, and of the whole."""
    lagrangian, mesh = forms.lagrangian, forms.lagrangian.mesh
    terms = _operator(forms, {name: adjoint[name] for name in lagrangian.fields})
    # Where a weak form determines a field, its multiplier is the adjoint.
    weak = {c.determines: adjoint[n] for n, c in lagrangian.constraints.items() if c.determines}
    terms += _operator(forms, weak)
    entries = [term[index] for term in terms for index in np.ndindex(term.ufl_shape)]
    cell, rule = mesh.basix_cell(), basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(cell, 2 * degree + 1, rule)
    kind = basix.PolynomialType.legendre
    lower = basix.tabulate_polynomials(kind, cell, degree - 1, points) * np.sqrt(weights)
    expression = compile_expression(mesh, ufl.as_vector(entries), points)
    volumes = forms.discretization.context.sizes.volume
    squares = np.zeros((2, len(volumes)))
    mesh.topology.create_entity_permutations()
    for start in range(0, len(volumes), _CELLS_AT_ONCE):
        cells = np.arange(start, min(start + _CELLS_AT_ONCE, len(volumes)), dtype=np.int32)
        whole = expression.eval(mesh, cells) * np.sqrt(weights)[:, None]
        rough = whole - lower.T @ (lower @ whole)
        squares[:, cells] = [np.einsum("cqi,cqi->c", part, part) for part in (rough, whole)]
    rough, whole = np.sqrt(squares * volumes / weights.sum())
    return rough, whole


def _total(solution: Solution, values: np.ndarray) -> float:
    return float(solution.domain.comm.allreduce(values.sum()))
