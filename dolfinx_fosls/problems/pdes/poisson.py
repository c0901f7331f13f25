"""The Poisson equation."""

from dataclasses import dataclass

import ufl

from dolfinx_fosls.problems.boundary.conditions import split_boundary
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.formulation import Findings, Forcing, Formulation, Outcome
from dolfinx_fosls.problems.forms.symbolic import Expr, inverse_root
from dolfinx_fosls.problems.pdes.base import PDE
from dolfinx_fosls.problems.pdes.bounds import friedrichs_constant, holds_dirichlet_data
from dolfinx_fosls.problems.spaces import H1, Hdiv, Space


@dataclass(frozen=True, eq=False)
class Poisson(PDE):
    """-div(a grad u) = f, with the flux sigma = a grad u, in H1 x H(div).

    The functional is
    `length^2 / a_min ||f + div sigma||^2 + ||a^(-1/2) (sigma - a grad u)||^2`.
    `Dirichlet` sets u and `Neumann` sets sigma . n.

    Attributes:
        f: The source.
        a: A positive scalar or a symmetric positive definite matrix.
    """

    f: Data = 0.0
    a: Data = 1.0

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"u": H1(), "sigma": Hdiv()}

    def formulate(self, context: Context) -> Formulation:
        f = context.data(self.f, "f")
        a = context.coefficient(self.a, "a", (), (context.dim, context.dim))
        length = context.length(self.length)
        forcing = Forcing(f, length / a.low**0.5)
        weight = context.number(forcing.weight)
        boundary = split_boundary(self.bcs, context.domain)
        boundary.require_dirichlet("u is determined only up to a constant")

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Expr]:
            balance = weight * (source + ufl.div(sigma))
            return [balance, inverse_root(a.value, sigma - a.value * ufl.grad(u))]

        def review(outcome: Outcome) -> Findings:
            if not holds_dirichlet_data(context, boundary, outcome.functions["u"]):
                return Findings()
            balance, flux = outcome.residual_norms
            return Findings(flux + friedrichs_constant(context.domain) / length * balance)

        fields = boundary.impose(self.spaces(context.dim))
        return Formulation(fields, residuals, review, iterative=True, forcing=forcing)
