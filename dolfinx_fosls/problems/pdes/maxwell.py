"""Maxwell's equations in the frequency domain."""

from dataclasses import dataclass

import ufl

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.problems.boundary.conditions import split_boundary
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.formulation import (
    Constrained,
    Constraint,
    EnergyError,
    Findings,
    Forcing,
    Formulation,
    Outcome,
    Traits,
)
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import StationaryPDE
from dolfinx_fosls.problems.physics.laws import galerkin_equation
from dolfinx_fosls.problems.physics.resonance import review_waves
from dolfinx_fosls.problems.spaces import Hcurl, Space


@dataclass(frozen=True, eq=False)
class Maxwell(StationaryPDE):
    """curl curl u + c u = f in 3D, with sigma = curl u, in H(curl) x H(curl).

    The functional is `||length (curl sigma + c u - f)||^2 + ||curl u - sigma||^2`. For c > 0,
    `length` defaults to c^(-1/2) at each point, which makes the estimate equal to the error of
    both fields in the energy norm. `Dirichlet` sets the tangential part of u and `Neumann` that
    of sigma. u satisfies the weak form exactly, unless `length`, or `conservative=False` for
    c < 0, asks for the plain minimum of the functional. For c < 0, a `FoslsWarning` tells when a
    resonance or a coarse mesh hides a large error.

    Attributes:
        f: The source, a vector.
        c: Positive everywhere, or negative everywhere as in c = -omega^2.
    """

    f: Data
    c: Data

    def spaces(self, dim: int) -> dict[str, Space]:
        if dim != 3:
            raise UnsupportedError(f"Maxwell needs a 3D mesh, but this one is {dim}D")
        return {"u": Hcurl(), "sigma": Hcurl()}

    def formulate(self, context: Context) -> Formulation:
        spaces = self.spaces(context.dim)
        f = context.data(self.f, "f", (3,))
        c = context.coefficient(self.c, "c", positive=False)
        if c.low <= 0 <= c.high:
            raise InputError(
                "c must be positive everywhere or negative everywhere, but ranges from "
                f"{c.low:g} to {c.high:g}"
            )
        size, waves = c.times(1 if c.low > 0 else -1), c.high < 0
        natural = 1 / ufl.sqrt(size.value) if c.low < c.high else context.number(size.low**-0.5)
        is_natural = self.length is None and not waves
        length = c.low**-0.5 if is_natural else context.length(self.length)
        weight = natural if is_natural else context.number(length)
        boundary = split_boundary(self.bcs, context.domain)
        fields = boundary.impose(spaces)

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Expr]:
            return [weight * (ufl.curl(sigma) + c.value * u - source), ufl.curl(u) - sigma]

        def objective(u: Expr, sigma: Expr, source: Expr = f) -> list[Expr]:
            return residuals(u, sigma, source, natural)

        def laws(u: Expr, sigma: Expr, source: Expr = f) -> dict[str, Constraint]:
            def weak_form(v: Expr) -> Expr:
                # By Gauss's theorem, the last term is that of the Neumann data, which sigma holds.
                inside = ufl.dot(ufl.curl(u), ufl.curl(v)) + ufl.dot(c.value * u - source, v)
                return inside + (ufl.div(ufl.cross(sigma, v)) if boundary.neumann else 0)

            # For c > 0, the objective's minimum satisfies the weak form by itself.
            return {"wave": galerkin_equation(fields["u"], weak_form)} if waves else {}

        def error(u: Expr, sigma: Expr, source: Expr = f) -> list[EnergyError]:
            defect = residuals(u, sigma, source, 1)[0]
            cell = ufl.CellDiameter(context.domain.mesh) / (ufl.pi * context.degree)
            return [
                EnergyError(
                    "u",
                    lambda u: [ufl.curl(u), ufl.sqrt(size.value) * u],
                    context.coefficient(1.0, "the stiffness"),
                    reach=size.low**-0.5,
                    shares={1: 1.0},
                    misfits=[((ufl.min_value(cell, natural)) * defect, ufl.dx)],
                    gradients=(defect, size),
                    pollution="wave",
                )
            ]

        def review(outcome: Outcome) -> Findings:
            return (
                review_waves(context, c, 0.5) if waves else Findings(may_hide_error=not is_natural)
            )

        conservative = Constrained(residuals if is_natural else objective, laws)
        return Formulation(
            fields,
            residuals,
            Traits(size.contrast, length, oscillatory=waves),
            error,
            conservative=conservative if self._conserves(by_default=waves) else None,
            review=review,
            forcing=Forcing(f, length),
        )
