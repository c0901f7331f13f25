"""The Stokes equations."""

from collections.abc import Mapping
from dataclasses import dataclass

import ufl
from dolfinx import fem

from dolfinx_fosls.problems.boundary.conditions import Outflow, Pressure, Slip, split_boundary
from dolfinx_fosls.problems.boundary.floating import FreeBody
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.compiler import integrate
from dolfinx_fosls.problems.forms.formulation import (
    Balance,
    Constrained,
    Constraint,
    EnergyError,
    Findings,
    Forcing,
    Formulation,
    Traits,
)
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import StationaryPDE
from dolfinx_fosls.problems.physics.bounds import poincare_length
from dolfinx_fosls.problems.physics.laws import balance_law, force_and_moment
from dolfinx_fosls.problems.physics.pressure import (
    add_identity,
    is_enclosed,
    mass_balance,
    require_no_net_outflow,
)
from dolfinx_fosls.problems.spaces import H1, L2, Hdiv, MeanStress, Space, Stress


@dataclass(frozen=True, eq=False)
class Stokes(StationaryPDE):
    """-div sigma = f, sigma = 2 nu eps(u) - p I, div u = 0, in H1^d x H(div)^d x L2.

    The functional is `length^2 / nu_min ||f + div sigma||^2
    + ||nu^(-1/2) (sigma + p I - 2 nu eps(u))||^2 + ||nu^(1/2) div u||^2`.
    `Dirichlet` sets the velocity u and `Neumann` the traction sigma n; `Slip`, `Outflow` and
    `Pressure` set parts of them. If u . n is given on the whole boundary, p has mean zero. Mass,
    forces and moments balance, unless `conservative=False` or `length` asks for the plain minimum
    of the functional.

    Attributes:
        f: The body force, a vector.
        nu: The viscosity, positive.
    """

    f: Data = 0.0
    nu: Data = 1.0

    def spaces(self, dim: int) -> dict[str, Space]:
        stress, pressure = (Stress, MeanStress) if self._conserves() else (Hdiv, L2)
        return {"u": H1(shape=dim), "sigma": stress(shape=dim), "p": pressure()}

    def formulate(self, context: Context) -> Formulation:
        boundary = split_boundary(self.bcs, context.domain, also=(Slip, Outflow, Pressure))
        free = FreeBody(context, boundary, context.data(self.f, "f", (context.dim,)))
        f = free.source
        nu = context.coefficient(self.nu, "nu")
        length, conserves = context.length(self.length), self._conserves()
        forcing = Forcing(f, length / nu.low**0.5)
        weight, root = context.number(forcing.weight), ufl.sqrt(nu.value)
        enclosed = is_enclosed(boundary)
        if enclosed:
            require_no_net_outflow(context, boundary)

        def misfits(u: Expr, sigma: Expr, p: Expr) -> list[Expr]:
            stress = 2 * nu.value * ufl.sym(ufl.grad(u)) - p * ufl.Identity(context.dim)
            return [(sigma - stress) / root, root * ufl.div(u)]

        def residuals(
            u: Expr, sigma: Expr, p: Expr, source: Expr = f, weight: Expr = weight
        ) -> list[Expr]:
            return [weight * (source + ufl.div(sigma)), *misfits(u, sigma, p)]

        def objective(**fields: Expr) -> list[Expr]:
            """Half of the functional, in which sigma and u are conjugate."""
            return [0.5**0.5 * misfit for misfit in misfits(**fields)]

        def laws(u: Expr, sigma: Expr, p: Expr, source: Expr = f) -> dict[str, Constraint]:
            if not conserves:
                return {"force": balance_law(source, sigma, 0.5**0.5 * weight)}
            mass = mass_balance(context, u, nu.value, enclosed)
            return {**force_and_moment(source, sigma, context.degree), "mass": mass}

        def energy(u: Expr) -> list[Expr]:
            return [2**0.5 * root * ufl.sym(ufl.grad(u))]

        def error(**_: Expr) -> list[EnergyError]:
            balance, reach = Balance(0, forcing.weight), poincare_length(boundary) / nu.low**0.5
            shares = {1: 0.5, 2: 1.0}
            return [EnergyError("u", energy, nu.times(2), reach, shares=shares, balance=balance)]

        constrained = Constrained(objective, laws, ("sigma", "u"))
        formulation = Formulation(
            boundary.impose(self.spaces(context.dim)),
            residuals,
            Traits(nu.contrast, length, tightly_coupled=True),
            error,
            conservative=constrained if conserves else None,
            softened=None if conserves else constrained,
            review=lambda _: Findings(may_hide_error=True),
            gauge=_remove_mean_pressure if enclosed else None,
            pinned=("p",) if enclosed else (),
            forcing=forcing,
        )
        return free.anchored(formulation, "force")


def _remove_mean_pressure(functions: Mapping[str, fem.Function]) -> None:
    p = functions["p"]
    mesh = p.function_space.mesh
    total, volume = integrate(mesh, [p * ufl.dx, 1 * ufl.dx(mesh)])
    p.x.array[:] -= total / volume
    add_identity(functions["sigma"], total / volume)
