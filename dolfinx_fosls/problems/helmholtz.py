"""The Helmholtz equation."""

from dataclasses import dataclass

import ufl

from dolfinx_fosls.problems.conditions import split_boundary
from dolfinx_fosls.problems.data import Context, Data
from dolfinx_fosls.problems.formulation import Formulation
from dolfinx_fosls.problems.pde import PDE
from dolfinx_fosls.problems.spaces import H1, Hdiv
from dolfinx_fosls.problems.symbolic import Expr


@dataclass(frozen=True, eq=False)
class Helmholtz(PDE):
    """-div grad u - k^2 u = f, with sigma = grad u, in H1 x H(div).

    The functional is `length^2 ||f + div sigma + k^2 u||^2 + ||sigma - grad u||^2`.
    `Dirichlet` sets u and `Neumann` sets sigma . n.

    Attributes:
        f: The source.
        k: The real wave number.
    """

    f: Data
    k: Data

    def formulate(self, context: Context) -> Formulation:
        f = context.data(self.f, "f")
        k = context.coefficient(self.k, "k", positive=False)
        length = context.number(context.length(self.length))
        boundary = split_boundary(self.bcs, context.domain)
        if k.low == k.high == 0:
            boundary.require_dirichlet("with k = 0, u is determined only up to a constant")

        def residuals(u: Expr, sigma: Expr) -> list[Expr]:
            return [length * (f + ufl.div(sigma) + k.value**2 * u), sigma - ufl.grad(u)]

        fields = {"u": H1(bcs=boundary.dirichlet), "sigma": Hdiv(bcs=boundary.neumann)}
        return Formulation(fields, residuals, iterative=False)
