"""The Helmholtz equation."""

from dataclasses import dataclass

import ufl

from dolfinx_fosls.problems.boundary.conditions import split_boundary
from dolfinx_fosls.problems.data.context import Coefficient, Context, Data
from dolfinx_fosls.problems.forms.formulation import Findings, Forcing, Formulation, Outcome
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import PDE
from dolfinx_fosls.problems.pdes.resonance import warn_of_hidden_error
from dolfinx_fosls.problems.spaces import H1, Hdiv, Space


@dataclass(frozen=True, eq=False)
class Helmholtz(PDE):
    """-div grad u - k^2 u = f, with sigma = grad u, in H1 x H(div).

    The functional is `length^2 ||f + div sigma + k^2 u||^2 + ||sigma - grad u||^2`.
    `Dirichlet` sets u and `Neumann` sets sigma . n. Near a resonance, or with too few cells a
    wavelength, a small estimate can hide a large error; a `FoslsWarning` then says so.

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

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Expr]:
            return [weight * (source + ufl.div(sigma) + k.value**2 * u), sigma - ufl.grad(u)]

        def check(outcome: Outcome, source: Expr) -> None:
            least = 0.0 if k.low < 0 < k.high else min(k.low**2, k.high**2)
            k_squared = Coefficient(k.value**2, least, max(k.low**2, k.high**2))
            load = source + ufl.div(outcome.functions["sigma"])
            warn_of_hidden_error(context, outcome, ufl.grad, k_squared, load)

        def review(outcome: Outcome) -> Findings:
            check(outcome, f)
            return Findings()

        fields = boundary.impose(self.spaces(context.dim))
        forcing = Forcing(f, length, check=check)
        return Formulation(fields, residuals, review, iterative=False, forcing=forcing)
