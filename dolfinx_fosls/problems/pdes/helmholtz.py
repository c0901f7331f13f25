"""The Helmholtz equation."""

from dataclasses import dataclass

import numpy as np
import ufl

from dolfinx_fosls.problems.boundary.conditions import split_boundary
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.formulation import (
    Balance,
    Constrained,
    Constraint,
    EnergyError,
    Forcing,
    Formulation,
    Traits,
)
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import StationaryPDE
from dolfinx_fosls.problems.physics.bounds import poincare_length
from dolfinx_fosls.problems.physics.laws import galerkin_equation
from dolfinx_fosls.problems.physics.resonance import review_waves
from dolfinx_fosls.problems.spaces import H1, Hdiv, Space


@dataclass(frozen=True, eq=False)
class Helmholtz(StationaryPDE):
    """-div grad u - k^2 u = f, with sigma = grad u, in H1 x H(div).

    The functional is `length^2 ||f + div sigma + k^2 u||^2 + ||sigma - grad u||^2`.
    `Dirichlet` sets u and `Neumann` sets sigma . n. u satisfies the weak form exactly, unless
    `conservative=False` or `length` asks for the plain minimum of the functional, which damps
    the waves. A `FoslsWarning` tells when a resonance or a coarse mesh hides a large error.

    Attributes:
        f: The source.
        k: The real wave number.
    """

    f: Data
    k: Data

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"u": H1(), "sigma": Hdiv()}

    def formulate(self, context: Context) -> Formulation:
        f = context.data(self.f, "f")
        k = context.coefficient(self.k, "k", positive=False, may_vanish=True)
        length = context.length(self.length)
        weight = context.number(length)
        boundary = split_boundary(self.bcs, context.domain)
        if k.low == k.high == 0:
            boundary.require_dirichlet("with k = 0, u is determined only up to a constant")
        fields = boundary.impose(self.spaces(context.dim))
        # The weight with which the residuals add up to the error in the energy norm.
        largest = max(-k.low, k.high)
        reach = (largest**2 + bool(boundary.dirichlet) / poincare_length(boundary) ** 2) ** -0.5
        natural = context.number(min(reach, length))

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Expr]:
            return [weight * (source + ufl.div(sigma) + k.value**2 * u), sigma - ufl.grad(u)]

        def objective(u: Expr, sigma: Expr, source: Expr = f) -> list[Expr]:
            return residuals(u, sigma, source, natural)

        def laws(u: Expr, sigma: Expr, source: Expr = f) -> dict[str, Constraint]:
            def weak_form(v: Expr) -> Expr:
                return ufl.dot(ufl.grad(u), ufl.grad(v)) - (source + k.value**2 * u) * v - inflow(v)

            def inflow(v: Expr) -> Expr:
                # By Gauss's theorem, the integral of v times the Neumann data that sigma holds.
                return ufl.div(sigma * v) if boundary.neumann else 0

            return {"wave": galerkin_equation(fields["u"], weak_form)}

        def error(**_: Expr) -> list[EnergyError]:
            return [
                EnergyError(
                    "u",
                    lambda u: [ufl.grad(u), k.value * u],
                    context.coefficient(1.0, "the stiffness"),
                    reach,
                    shares={1: 1.0},
                    balance=Balance(0, length),
                    pollution="wave",
                )
            ]

        return Formulation(
            fields,
            residuals,
            Traits(length=length, oscillatory=True),
            error,
            conservative=Constrained(objective, laws) if self._conserves() else None,
            review=lambda _: review_waves(context, np.maximum(-k.lowest, k.highest)),
            forcing=Forcing(f, length),
        )
