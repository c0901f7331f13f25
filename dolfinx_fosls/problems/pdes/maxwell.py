"""Maxwell's equations in the frequency domain."""

from dataclasses import dataclass

import ufl

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.problems.boundary.conditions import split_boundary
from dolfinx_fosls.problems.data.context import Coefficient, Context, Data
from dolfinx_fosls.problems.forms.formulation import Findings, Forcing, Formulation, Outcome
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import PDE
from dolfinx_fosls.problems.pdes.resonance import warn_of_hidden_error
from dolfinx_fosls.problems.spaces import Hcurl, Space


@dataclass(frozen=True, eq=False)
class Maxwell(PDE):
    """curl curl u + c u = f in 3D, with sigma = curl u, in H(curl) x H(curl).

    The functional is `||length (curl sigma + c u - f)||^2 + ||curl u - sigma||^2`. For c > 0,
    `length` defaults to c^(-1/2) at each point, which makes the estimate equal to the error in
    the energy norm. `Dirichlet` sets the tangential part of u and `Neumann` that of sigma.
    For c < 0, a `FoslsWarning` tells when a resonance or a coarse mesh hides a large error.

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
        natural = self.length is None and c.low > 0
        length = c.low**-0.5 if natural else context.length(self.length)
        weight = 1 / ufl.sqrt(c.value) if natural and c.low < c.high else context.number(length)

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Expr]:
            return [weight * (ufl.curl(sigma) + c.value * u - source), ufl.curl(u) - sigma]

        def check(outcome: Outcome, source: Expr) -> None:
            if c.high < 0:
                load = source - ufl.curl(outcome.functions["sigma"])
                warn_of_hidden_error(
                    context, outcome, ufl.curl, Coefficient(-c.value, -c.high, -c.low), load
                )

        def review(outcome: Outcome) -> Findings:
            check(outcome, f)
            return Findings()

        fields = split_boundary(self.bcs, context.domain).impose(spaces)
        forcing = Forcing(f, length, check=check)
        return Formulation(fields, residuals, review, iterative=c.low > 0, forcing=forcing)
