"""The Poisson equation."""

from dataclasses import dataclass
from functools import partial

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
from dolfinx_fosls.problems.forms.symbolic import Expr, inverse_root
from dolfinx_fosls.problems.pdes.base import StationaryPDE
from dolfinx_fosls.problems.pdes.bounds import poincare_length, review_diffusion
from dolfinx_fosls.problems.pdes.laws import balance_law
from dolfinx_fosls.problems.spaces import H1, Hdiv, Space


@dataclass(frozen=True, eq=False)
class Poisson(StationaryPDE):
    """-div(a grad u) = f, with the flux sigma = a grad u, in H1 x H(div).

    The functional is
    `length^2 / a_min ||f + div sigma||^2 + ||a^(-1/2) (sigma - a grad u)||^2`.
    `Dirichlet` sets u and `Neumann` sets sigma . n. With `conservative=True`, which
    `adapt(accuracy=...)` implies, the flux balances the source in every cell.

    Attributes:
        f: The source.
        a: A positive scalar or a symmetric positive definite matrix.
    """

    f: Data = 0.0
    a: Data = 1.0

    @property
    def _asks_for_plain(self) -> bool:
        return False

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

        def objective(u: Expr, sigma: Expr) -> list[Expr]:
            return [inverse_root(a.value, sigma - a.value * ufl.grad(u))]

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Expr]:
            return [weight * (source + ufl.div(sigma)), *objective(u, sigma)]

        def laws(u: Expr, sigma: Expr, source: Expr = f) -> dict[str, Constraint]:
            return {"balance": balance_law(source, sigma, None if conserves else weight)}

        def energy(u: Expr) -> list[Expr]:
            return [inverse_root(a.value, a.value * ufl.grad(u))]

        def error(**_: Expr) -> list[EnergyError]:
            balance, reach = Balance(0, forcing.weight), poincare_length(boundary) / a.low**0.5
            return [EnergyError("u", energy, a, reach, shares={1: 1.0}, balance=balance)]

        conserves = self._conserves(by_default=False)
        constrained = Constrained(objective, laws, ("sigma", "u"), splits=conserves)
        return Formulation(
            boundary.impose(self.spaces(context.dim)),
            residuals,
            Traits(a.contrast, length),
            error,
            conservative=constrained if conserves else None,
            softened=None if conserves else constrained,
            iterated=None if conserves else constrained,
            review=partial(review_diffusion, context, boundary, a),
            forcing=forcing,
        )
