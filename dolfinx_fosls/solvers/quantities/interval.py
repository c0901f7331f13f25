"""The guaranteed interval of a flux or a mean in diffusion; docs/quantities.md derives it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.mesh.groups import shared_values
from dolfinx_fosls.problems.boundary.conditions import Dirichlet, Neumann
from dolfinx_fosls.problems.boundary.cutting import restore
from dolfinx_fosls.problems.boundary.essential import constrain
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.forms.residuals import split_measures
from dolfinx_fosls.problems.forms.symbolic import Expr, polynomial_degree
from dolfinx_fosls.problems.physics.bounds import Bound
from dolfinx_fosls.problems.physics.diffusion import Diffusion
from dolfinx_fosls.problems.physics.sides import neumann_inflow
from dolfinx_fosls.solvers.equations import assembled
from dolfinx_fosls.solvers.measuring.boundary_data import data_misfits
from dolfinx_fosls.solvers.measuring.estimator import Estimator
from dolfinx_fosls.solvers.minimiser import Minimiser
from dolfinx_fosls.solvers.quantities.requests import Flux, Integral, Mean, Request
from dolfinx_fosls.solvers.quantities.result import Quantity
from dolfinx_fosls.solvers.solution import Solution

# Data that is no polynomial stands in as one of this many more degrees than the elements have.
_RICHER = 4
# The most of the squared Dirichlet misfit that such a polynomial may leave; a jump leaves more.
_UNLIFTED = 1e-3
_ROUNDING = 10 * np.finfo(float).eps


class NoGuarantee(Exception):
    """The problem or the request lacks what the proof needs. All ranks raise it together."""


@dataclass(frozen=True)
class _Errors:
    """What is known of the energy error of the solution or of the adjoint.

    Attributes:
        u: The field, with its Dirichlet data lifted into it.
        misfit: The norm of the flux's misfit.
        rest: A bound of what the flux's imbalance and the data's oscillation add.
        squares: Each owned cell's share of both.
        unseen: The L2 norms, on each owned cell, of a source that quadrature misses.
        unlifted: The L2 norm of the Dirichlet data that `u` still lacks.
        size: The energy norm.
        noise: The rounding error of the gradient in that norm.
    """

    discretization: Discretization
    u: Expr
    misfit: float
    rest: float
    squares: np.ndarray
    unseen: np.ndarray
    unlifted: float
    size: float
    noise: float

    @property
    def diffusion(self) -> Diffusion:
        return self.discretization.formulation.diffusion

    @property
    def sigma(self) -> Expr:
        return self.discretization.views["sigma"]


class Interval:
    """One request on one mesh. All is collective, and may raise `NoGuarantee`."""

    def __init__(self, discretization: Discretization, request: Request) -> None:
        self.domain, self.degree = discretization.domain, discretization.degree
        self.is_flux = isinstance(request, Flux) and request.field == "sigma"
        is_mean = isinstance(request, Mean) and request.field == "u"
        is_diffusion = discretization.formulation.diffusion is not None
        if not (is_diffusion and (self.is_flux or is_mean)) or self.domain.has_gap:
            raise NoGuarantee
        self._data_degree = self.degree + _RICHER if discretization.context.has_samples else None
        if self._data_degree:
            discretization = self._discretize(discretization.problem, self._data_degree)
        self.integral: Integral = request.integral(
            discretization, discretization.views[request.field]
        )
        self._state(discretization.problem, discretization.formulation.diffusion)

    def measure(self, solution: Solution, minimiser: Minimiser) -> tuple[Quantity, np.ndarray]:
        """Also each owned cell's share of the bar. The minimiser holds the problem's matrix."""
        primal = self._errors(self._primal, solution.fields)
        forms = minimiser.forms_of(self._discretize(self._adjoint))
        minimiser.minimise(forms)
        dual = self._errors(self._adjoint, forms.discretization.functions)

        value, inexactness = self._integrate(self._terms(primal, dual))
        bar = primal.misfit * dual.misfit / 2 + primal.rest * dual.rest
        bar += primal.misfit * dual.rest + primal.rest * dual.misfit
        bar += primal.noise * dual.size + primal.size * dual.noise + inexactness
        bar += self._unseen_data(primal, dual)
        # Marking by this sum reduces the product of the two errors at the best rate.
        total = self.domain.comm.allreduce
        shares = [e.squares / (total(e.squares.sum()) or 1.0) for e in (primal, dual)]
        return Quantity(value, float(bar), True), shares[0] + shares[1]

    def _state(self, problem: Any, diffusion: Diffusion) -> None:
        """The problem and its adjoint, with the conditions cut alike along the request's facets."""
        boundary, integral, comm = diffusion.boundary, self.integral, self.domain.comm
        chosen = np.zeros(0, np.int32) if integral.facets is None else integral.facets
        self._chosen = chosen
        walls: list[Any] = [(c, None) for c in boundary.dirichlet + boundary.neumann]
        walls += zip(boundary.impedance, diffusion.robin, strict=True)
        if any_rank(
            comm, not np.isin(chosen, np.concatenate([c.on.indices for c, _ in walls])).all()
        ):
            raise NoGuarantee
        is_wall_mean = not self.is_flux and integral.facets is not None
        self._per_area = float(integral.weight.value) if is_wall_mean else 0.0
        primal, adjoint = [], []
        for condition, robin in walls:
            if self.is_flux:
                load = 0.0 if isinstance(condition, Neumann) else -1.0
            elif isinstance(condition, Dirichlet) or integral.facets is None:
                load = 0.0
            else:
                load = integral.weight / robin.h if robin else self._per_area
            is_chosen = np.isin(condition.on.indices, chosen)
            for part, value in [(is_chosen, load), (~is_chosen, 0.0)]:
                if any_rank(comm, part.any()):
                    on = replace(condition.on, indices=condition.on.indices[part])
                    primal.append(condition.changed(on=on))
                    adjoint.append(condition.changed(on=on, value=value))
        if _jumps(self.domain, [c for c in adjoint if isinstance(c, Dirichlet)]):
            raise NoGuarantee
        source = integral.weight if integral.facets is None else 0.0
        self._primal = replace(problem, bcs=primal)
        self._adjoint = replace(problem, bcs=adjoint, f=source)

    def _discretize(self, problem: Any, data_degree: int | None = None) -> Discretization:
        context = Context(self.domain, self.degree, data_degree)
        # Where nothing holds u, its mean is zero, and so the adjoint's source has none.
        context.spreads_imbalance = True
        return Discretization(problem, context, problem.formulate(context))

    def _errors(self, problem: Any, fields: Mapping[str, fem.Function]) -> _Errors:
        discretization = self._discretize(problem, self._data_degree)
        for name, function in discretization.functions.items():
            restore(function, fields[name])
        discretization.impose_essential()
        estimator, diffusion = Estimator(discretization), discretization.formulation.diffusion
        figure, bound = estimator.measure().error, Bound(diffusion)
        assert figure and estimator.meter
        shares, u, unlifted = figure.shares, discretization.views["u"], 0.0
        if figure.unresolved or not bound.covers(shares):
            raise NoGuarantee
        misfit = shares.misfit
        if missed := self._total(shares.field_data):
            lifting, root = _lifting(discretization), diffusion.coordinates.root
            left = [(root * (term + lifting), ds) for term, ds in data_misfits(discretization, "u")]
            if (
                unlifted := self._total(estimator.integrals.of_squares(left)())
            ) > _UNLIFTED * missed:
                raise NoGuarantee
            u = u + lifting
            misfit = estimator.integrals.of_squares(
                diffusion.misfits(u, discretization.views["sigma"])
            )()
        oscillation, norm = bound.oscillation(shares), self._total(misfit) ** 0.5
        return _Errors(
            discretization,
            u,
            norm,
            self._total(oscillation**2) ** 0.5 + bound.leak(shares, 1e-3 * norm),
            (np.sqrt(misfit) + oscillation) ** 2,
            np.sqrt(shares.unseen),
            unlifted**0.5,
            figure.size,
            _ROUNDING * self.domain.comm.allreduce(estimator.meter.parts[0].magnitude()) ** 0.5,
        )

    def _terms(self, primal: _Errors, dual: _Errors) -> list[Term]:
        """Q(u_h), the weak form's residual at the adjoint, and half the product of the misfits."""
        diffusion, u, z = primal.diffusion, primal.u, dual.u
        context, density = primal.discretization.context, diffusion.coordinates.density
        inflows = [(r.outflow(u), r.sides.measure) for r in diffusion.robin]
        inflows += [neumann_inflow(context, c) for c in diffusion.boundary.neumann]
        walls = diffusion.boundary.impedance + diffusion.boundary.neumann
        terms = [
            (density * diffusion.f * z, ufl.dx),
            (-density * ufl.dot(diffusion.a.value * ufl.grad(u), ufl.grad(z)), ufl.dx),
        ]
        for (inflow, ds), wall in zip(inflows, walls, strict=True):
            counts = self.is_flux and np.isin(wall.on.indices, self._chosen).any()
            counts = context.number(any_rank(self.domain.comm, counts))
            terms.append((density * inflow * (z + counts), ds))
        if not self.is_flux:
            terms.append((self.integral.integrand(u), self.integral.measure))
        misfits = (split_measures(e.diffusion.misfits(e.u, e.sigma)) for e in (primal, dual))
        return terms + [(ufl.inner(a, b) / 2, dx) for (a, dx), (b, _) in zip(*misfits, strict=True)]

    def _unseen_data(self, primal: _Errors, dual: _Errors) -> float:
        """What the source and the Dirichlet values do beyond their stand-ins."""
        integrals, result = Estimator(dual.discretization).integrals, 0.0
        root, normal = dual.diffusion.coordinates.root, ufl.FacetNormal(self.domain.mesh)
        if self._total(primal.unseen):
            result += self._total(primal.unseen * np.sqrt(integrals.of_squares([root * dual.u])()))
        if primal.unlifted:
            flux = integrals.of_squares([(root * ufl.dot(dual.sigma, normal), ufl.ds)])
            result += 2 * primal.unlifted * (self._total(flux()) ** 0.5 + self._per_area**0.5)
        return result

    def _integrate(self, terms: list[Term]) -> tuple[float, float]:
        """Their sum, and its error from rounding and, as a coarser rule shows, from quadrature."""
        mesh, forms, pairs = self.domain.mesh, list[ufl.Form](), []
        test = ufl.TestFunction(function_space(mesh, ("DG", 0)))
        for term, dx in terms:
            exact = polynomial_degree(expand_derivatives(term))
            rich = 2 * (self.degree + _RICHER)
            rules = [rich, rich - _RICHER] if exact is None or exact > rich else [exact]
            pairs.append((len(forms), len(forms) + len(rules) - 1))
            forms += [term * test * dx(degree=rule) for rule in rules]
        cells = [assembled(form) for form in compile_forms(mesh, forms)]
        fine, coarse = (np.array([cells[i] for i in places]) for places in zip(*pairs, strict=True))
        return self._total(fine), self._total(abs(fine - coarse) + 10 * _ROUNDING * abs(fine))

    def _total(self, values: np.ndarray) -> float:
        return float(self.domain.comm.allreduce(values.sum()))


def _jumps(domain: Domain, conditions: list[Any]) -> bool:
    """Whether the adjoint's two Dirichlet values meet, which gives it infinite energy."""
    topology, touched = domain.mesh.topology, []
    topology.create_connectivity(domain.dim - 1, 0)
    for is_loaded in (True, False):
        parts = [c.on.indices for c in conditions if bool(c.value) == is_loaded]
        facets = np.concatenate([np.zeros(0, np.int32), *parts])
        vertices = compute_incident_entities(topology, facets, domain.dim - 1, 0)
        touched.append(shared_values(domain.mesh, 0, vertices, 1) == 1)
    return any_rank(domain.comm, (touched[0] & touched[1]).any())


def _lifting(discretization: Discretization) -> fem.Function:
    """Of a higher degree: the Dirichlet data less u at the nodes there, and zero at all others."""
    kind, mesh = discretization.formulation.fields["u"], discretization.mesh
    context = Context(discretization.domain, discretization.degree + _RICHER)
    lifting = new_function(function_space(mesh, kind.element(mesh, context.degree)))
    fixed = constrain(context, "u", kind, lifting.function_space)
    lifting.interpolate(discretization.functions["u"])
    lifting.x.scatter_forward()
    lacking = fixed.values - lifting.x.array[fixed.dofs]
    lifting.x.array[:] = 0
    lifting.x.array[fixed.dofs] = lacking
    return lifting
