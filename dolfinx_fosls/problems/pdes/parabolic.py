"""Advection, reaction and diffusion in space-time."""

from dataclasses import dataclass
from typing import Any

import ufl

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.formulation import EnergyError, Forcing, Formulation, Traits
from dolfinx_fosls.problems.forms.symbolic import Expr, inverse_root
from dolfinx_fosls.problems.pdes.base import PDE
from dolfinx_fosls.problems.physics.spacetime import SpaceTime, as_vector, div_x, dt, grad_x
from dolfinx_fosls.problems.spaces import H1, Space


@dataclass(frozen=True, eq=False)
class Parabolic(PDE):
    """u_t - div(a grad u) + b . grad u + c u = f on one space-time mesh; time is x[0].

    With sigma = -a grad u, both in continuous elements, the functional is
    `length^2 / a_min ||u_t + div sigma + b . grad u + c u - f||^2
    + ||a^(-1/2) (sigma + a grad u)||^2 + ||u(0) - u0||^2`.
    `Dirichlet` sets u. `Neumann(g)` asks for a grad u . n = g, as in `Poisson`, and adds
    `length / a_min ||sigma . n + g||^2`. Space has one or two dimensions. By default, `length` is
    at most the distance (a_min T)^(1/2) that diffusion covers, which keeps a small a accurate.

    Attributes:
        f: The source.
        u0: The initial value. Like all data it is a function of (t, x), so space starts at x[1].
        a: The diffusion: a positive scalar or a symmetric positive definite matrix.
        b: The advection, a vector in space.
        c: The reaction, not negative.
    """

    f: Data = 0.0
    u0: Data = 0.0
    a: Data = 1.0
    b: Data = 0.0
    c: Data = 0.0

    space_time = True

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"u": H1(), "sigma": H1(shape=dim - 1)}

    def formulate(self, context: Context) -> Formulation:
        mesh = SpaceTime(context, self.bcs)
        f = context.data(self.f, "f")
        u0 = context.facet_data(self.u0, "u0", mesh.initial)
        a = context.coefficient(self.a, "a", (), (mesh.dim, mesh.dim))
        b = as_vector(context.data(self.b, "b", *mesh.vector_shapes))
        c = context.coefficient(self.c, "c", positive=False, may_vanish=True)
        if c.low < -0.02 * c.high:  # An interpolant may dip a little where c vanishes.
            raise InputError(
                f"c must not be negative, but reaches {c.low:g}; solve for exp({c.low:g} t) u"
            )
        length = context.length(self.length, first_axis=1)
        if self.length is None:
            length = min(length, (a.low * mesh.duration) ** 0.5)
        weight = context.number(length / a.low**0.5)
        wall = context.number((length / a.low) ** 0.5)
        fluxes = mesh.neumann_data()

        def residuals(
            u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight, control: Expr = 0
        ) -> list[Any]:
            balance = dt(u) + div_x(sigma) + ufl.dot(b, grad_x(u)) + c.value * u - source
            return [
                weight * balance,
                inverse_root(a.value, sigma + a.value * grad_x(u)),
                mesh.on(mesh.initial, u - u0 - control),
                *mesh.neumann_residuals(wall, -sigma, fluxes),
            ]

        def adjoint(u: Expr, sigma: Expr, source: Expr, weight: Expr, final: Expr) -> list[Any]:
            # With b u as part of the flux, b needs no divergence.
            return [
                weight * (-dt(u) - div_x(sigma) + c.value * u - source),
                inverse_root(a.value, sigma - a.value * grad_x(u) - b * u),
                mesh.on(mesh.final, u - final),
                *mesh.neumann_residuals(wall, sigma, [0] * len(fluxes)),
            ]

        def energy(u: Expr) -> list[Any]:
            return [inverse_root(a.value, a.value * grad_x(u)), mesh.on(mesh.final, u)]

        def error(**_: Expr) -> list[EnergyError]:
            # Poincare's constant is about length / pi.
            shares = dict.fromkeys(range(3 + len(fluxes)), 1.0) | {0: ufl.pi**-2}
            return [EnergyError("u", energy, a, forcing.weight / ufl.pi, shares=shares)]

        fields = {**self.spaces(context.dim), "u": H1(bcs=mesh.boundary.dirichlet)}
        forcing = Forcing(f, length / a.low**0.5, adjoint)
        traits = Traits(a.contrast, tightly_coupled=True)
        return Formulation(fields, residuals, traits, error, forcing=forcing)
