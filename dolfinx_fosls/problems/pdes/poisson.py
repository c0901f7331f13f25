"""The Poisson equation."""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from dolfinx_fosls.problems.boundary.conditions import split_boundary
from dolfinx_fosls.problems.data.coefficients import Coefficient
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.formulation import (
    Balance,
    Constrained,
    Constraint,
    EnergyError,
    Findings,
    Forcing,
    Formulation,
    Outcome,
    Traits,
)
from dolfinx_fosls.problems.forms.symbolic import Expr, inverse_root
from dolfinx_fosls.problems.pdes.base import StationaryPDE
from dolfinx_fosls.problems.physics.bounds import poincare_length, review_diffusion
from dolfinx_fosls.problems.physics.laws import balance_law
from dolfinx_fosls.problems.spaces import H1, FullFlux, Hdiv, Space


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

    def spaces_on(self, context: Context) -> dict[str, Space]:
        if self._conserves(by_default=False) and _is_stretched(context, self._coefficient(context)):
            return {"u": H1(), "sigma": FullFlux()}
        return self.spaces(context.dim)

    def _coefficient(self, context: Context) -> Coefficient:
        return context.coefficient(self.a, "a", (), (context.dim, context.dim))

    def formulate(self, context: Context) -> Formulation:
        f = context.data(self.f, "f")
        a = self._coefficient(context)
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

        def review(outcome: Outcome) -> Findings:
            findings = review_diffusion(context, boundary, a, outcome)
            # The poor flux would make the error of u seem many times what it is.
            return replace(findings, may_hide_error=True) if is_stretched else findings

        conserves, is_stretched = self._conserves(by_default=False), _is_stretched(context, a)
        flux = FullFlux() if conserves and is_stretched else Hdiv()
        constrained = Constrained(objective, laws, ("sigma", "u"), splits=conserves)
        return Formulation(
            boundary.impose({"u": H1(), "sigma": flux}),
            residuals,
            Traits(a.contrast, length),
            error,
            conservative=constrained if conserves else None,
            softened=None if conserves else constrained,
            iterated=None if conserves else constrained,
            review=review,
            forcing=forcing,
        )


def _is_stretched(context: Context, a: Coefficient) -> bool:
    """Whether the average cell is much longer than high, as the coefficient measures lengths."""
    sizes = context.sizes
    stretch = sizes.diameter / sizes.height
    if a.value.ufl_shape:
        stretch *= np.sqrt(a.highest / a.lowest)
    # A square's half has the stretch 2, and the sixth of a cube 2.4.
    return bool(
        context.domain.comm.allreduce(stretch.sum()) > 2.6 * context.dim * context.domain.num_cells
    )
