"""Convection and reaction beside diffusion; docs/pdes/convection.md explains the method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.groups import shared_values
from dolfinx_fosls.problems.boundary.conditions import Boundary, Condition, Facets
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.data.coefficients import on_cells
from dolfinx_fosls.problems.data.context import Data, is_zero_number
from dolfinx_fosls.problems.forms.formulation import (
    Constrained,
    Constraint,
    EnergyError,
    Findings,
    Formulation,
    Term,
    Traits,
)
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.physics.diffusion import Diffusion
from dolfinx_fosls.problems.physics.laws import galerkin_equation
from dolfinx_fosls.problems.physics.sides import Wall, neumann_inflow
from dolfinx_fosls.problems.spaces import H1, L2, Hdiv

# Beyond this ratio of transport to diffusion in a cell, a layer is thinner than its polynomials.
_THINNEST_LAYER = 0.6
# From this Peclet number on, a condition downstream cannot hold the solution upstream.
_UPSTREAM_REACH = 20.0


@dataclass(frozen=True)
class _Outlet:
    """Dirichlet facets on which the flow leaves through a layer that the cells cannot resolve."""

    value: Expr
    facets: np.ndarray
    measure: ufl.Measure


class Transport:
    """-div(a grad u) + b . grad u + c u = f on one mesh. All is collective."""

    def __init__(self, diffusion: Diffusion, b: Data, c: Data) -> None:
        self.diffusion, self.coordinates = diffusion, diffusion.coordinates
        self.context = context = self.coordinates.context
        self.comm, self.a = context.domain.comm, diffusion.a
        self.c = context.coefficient(c, "c", positive=False, may_vanish=True)
        if self.c.low < -0.011 * self.c.high:
            raise InputError(
                f"c must not be negative, but reaches {self.c.low:g}; for waves, use Helmholtz"
            )
        self.b = context.data(b, "b", (context.dim,))
        velocities = context.values(self.b)
        if any_rank(self.comm, not np.isfinite(velocities).all()):
            raise InputError("b has NaN or infinite values")
        self.speeds = np.linalg.norm(velocities, axis=2).max(axis=1)
        self.speed = self.comm.allreduce(float(self.speeds.max(initial=0)), op=MPI.MAX)
        self.flows = not is_zero_number(b)
        self.upwind = on_cells(context.domain.mesh, self._upwind_times(velocities.mean(axis=1)))
        self.normal = ufl.FacetNormal(context.domain.mesh)
        self.boundary, self.outlets = self._with_outlets(diffusion.boundary)

    def formulation(self, length: float, conserves: bool) -> Formulation:
        """The plain functional, and with `conserves` the weak form that replaces its minimum."""
        context, diffusion, root = self.context, self.diffusion, self.coordinates.root
        if self.c.high <= 0:
            diffusion.boundary.require_dirichlet("u is determined only up to a constant")
        reach = (self.a.low / length**2 + self.speed / length + max(self.c.low, 0)) ** -0.5
        weight = context.number(reach)
        fields = self.boundary.impose({"u": H1(), "sigma": Hdiv()})
        detail = context.sizes.diameter / (np.pi * context.degree)
        spreading, carrying = self.a.lowest / detail**2, self.speeds / detail + self.c.highest
        local = on_cells(
            context.domain.mesh, (spreading + self.speeds / detail + self.c.lowest.clip(0)) ** -0.5
        )
        give = on_cells(context.domain.mesh, carrying * (carrying > _THINNEST_LAYER * spreading))

        def balance(u: Expr, sigma: Expr) -> Expr:
            return root * (self._source(u) + self.coordinates.div(sigma))

        def residuals(u: Expr, sigma: Expr) -> list[Expr | Term]:
            pull = root * ufl.sqrt(self._penalty)
            at_outlets = [(pull * (u - outlet.value), outlet.measure) for outlet in self.outlets]
            return [weight * balance(u, sigma), *diffusion.misfits(u, sigma), *at_outlets]

        def objective(u: Expr, sigma: Expr) -> list[Expr | Term]:
            # u is given by its weak form; its own terms only shape the preconditioner.
            return [*diffusion.misfits(u, sigma), *self._own_energy(u)]

        def laws(u: Expr, sigma: Expr) -> dict[str, Constraint]:
            density = self.coordinates.density
            law = density * self._source(u) + self.coordinates.weighted_div(sigma)
            # In a sealed body the weak form already says what the cells' balances add up to.
            is_sealed = not (diffusion.boundary.dirichlet or diffusion.robin)
            faint = context.number(1e-7 * self.a.low / length**2)
            return {
                "transport": self._weak_form(fields["u"], u),
                "balance": Constraint(
                    L2(),
                    lambda v: law * v,
                    softness=lambda w, v: density * give * w * v,
                    damping=(lambda w, v: density * faint * w * v) if is_sealed else None,
                ),
            }

        def error(u: Expr, sigma: Expr) -> list[EnergyError]:
            # A layer across which u drops by 1 holds the energy b . n / 2, however thin it is.
            layer = root * ufl.sqrt(abs(ufl.dot(self.b, self.normal)) / 2)
            misfits = [(layer * (u - outlet.value), outlet.measure) for outlet in self.outlets]
            return [
                EnergyError(
                    "u",
                    lambda u: [*diffusion.energy(u), *self._own_energy(u)],
                    self.a,
                    reach,
                    shares=dict.fromkeys(range(1, 2 + len(diffusion.robin)), 1.0),
                    misfits=[(local * balance(u, sigma), ufl.dx), *misfits],
                )
            ]

        def layer_flux(facets: np.ndarray, u: Expr, sigma: Expr) -> list[Term]:
            """What the weak form lets out there, and what the flow loses in the layer."""
            conducted = ufl.dot(self.a.value * ufl.grad(u) - sigma, self.normal)
            rate = self._penalty + ufl.dot(self.b, self.normal)
            parts = [(o.value, np.intersect1d(facets, o.facets)) for o in self.outlets]
            return [
                (conducted + rate * (value - u), facet_measure(context.domain, part))
                for value, part in parts
            ]

        # At an outlet neither field is held, so integrating by parts leaves a term there.
        conjugates = None if self.outlets else ("sigma", "u")
        peclet = self.speed * length / self.a.low
        self._require_inlet(peclet)
        return Formulation(
            fields,
            residuals,
            Traits(self.a.contrast, length, peclet=peclet),
            error,
            conservative=Constrained(objective, laws, conjugates) if conserves else None,
            review=lambda _: Findings(may_hide_error=True),
            axisymmetric=self.coordinates.axisymmetric,
            layer_flux=layer_flux,
        )

    def _source(self, u: Expr) -> Expr:
        """All of the equation but diffusion."""
        source = self.diffusion.f - self.c.value * u
        return source - ufl.dot(self.b, ufl.grad(u)) if self.flows else source

    def _own_energy(self, u: Expr) -> list[Expr]:
        terms = [ufl.sqrt(abs(self.c.value)) * u]
        if self.flows:
            terms.append(ufl.sqrt(self.upwind) * ufl.dot(self.b, ufl.grad(u)))
        return [self.coordinates.root * term for term in terms]

    def _weak_form(self, space: Any, u: Expr) -> Constraint:
        """Galerkin's, tested upwind along the streamlines, with Nitsche's terms at the outlets."""
        context, density, flux = self.context, self.coordinates.density, self.a.value * ufl.grad(u)

        def in_cells(v: Expr) -> Expr:
            form = ufl.dot(flux, ufl.grad(v)) - self._source(u) * v
            if self.flows:
                upwind = self.upwind * ufl.dot(self.b, ufl.grad(v))
                form -= (self._source(u) + self.coordinates.div(flux)) * upwind
            return density * form

        inflows = [(r.outflow(u), r.sides.measure) for r in self.diffusion.robin]
        inflows += [
            (ufl.dot(flux, self.normal) + self._penalty * (outlet.value - u), outlet.measure)
            for outlet in self.outlets
        ]
        loaded = [c for c in self.boundary.neumann if not is_zero_number(c.value)]
        inflows += [neumann_inflow(context, condition) for condition in loaded]
        return replace(
            galerkin_equation(space, in_cells),
            on_boundary=lambda v: [(-density * inflow * v, ds) for inflow, ds in inflows],
        )

    @property
    def _penalty(self) -> Expr:
        mesh = self.context.domain.mesh
        height = self.context.dim * ufl.CellVolume(mesh) / ufl.FacetArea(mesh)
        return ufl.dot(self.a.value * self.normal, self.normal) / height

    def _upwind_times(self, velocities: np.ndarray) -> np.ndarray:
        """How long ago the flow was at the points that test; zero where diffusion suffices."""
        slopes = np.einsum("idc,cd->ic", self.context.sizes.inverse_jacobian, velocities)
        crossings = np.abs(slopes).sum(axis=0) + np.abs(slopes.sum(axis=0))
        crossings = np.maximum(crossings, 2 * self.speeds / self.context.sizes.diameter)
        with np.errstate(divide="ignore", invalid="ignore"):
            times = 1 / (self.context.degree * crossings + 2 * self.c.highest)
            times -= self.a.lowest / self.speeds**2
        return np.where(self.speeds > 0, times, 0).clip(0)

    def _with_outlets(self, boundary: Boundary) -> tuple[Boundary, list[_Outlet]]:
        """Holding u there would make it ring, or drag the whole solution along."""
        if not self.flows:
            return boundary, []
        context, held, outlets = self.context, [], []
        for condition in boundary.dirichlet:
            sides = Wall(context, condition.on.indices)
            outflow = sides.values(ufl.dot(self.b, self.normal)).min(axis=1)
            is_thin = outflow * sides.heights > 2 * context.degree * self.a.highest[sides.cells]
            marks = shared_values(sides.mesh, context.dim - 1, sides.facets[is_thin], 1)
            thin = np.flatnonzero(marks == 1).astype(np.int32)
            if any_rank(self.comm, len(rest := np.setdiff1d(condition.on.indices, thin))):
                held.append(condition.changed(on=Facets(rest)))
            if any_rank(self.comm, len(thin)):
                value = context.facet_data(condition.value, "the Dirichlet value for u", thin)
                outlets.append(_Outlet(value, thin, facet_measure(context.domain, thin)))
        return replace(boundary, dirichlet=held), outlets

    def _require_inlet(self, peclet: float) -> None:
        boundary = self.diffusion.boundary
        if peclet < _UPSTREAM_REACH or self.c.high > 0 or not self._enters(boundary.neumann):
            return
        if not self._enters(boundary.dirichlet + boundary.impedance):
            raise InputError(
                "the flow enters only where u has no Dirichlet or Robin condition, so its level "
                f"is all but undetermined at the Peclet number {peclet:.3g}; give u at the inlet"
            )

    def _enters(self, conditions: Sequence[Condition]) -> bool:
        facets = np.concatenate([np.zeros(0, np.int32), *(c.on.indices for c in conditions)])
        outflow = Wall(self.context, facets).values(ufl.dot(self.b, self.normal)).mean(axis=1)
        return any_rank(self.comm, (outflow < -0.05 * self.speed).any())
