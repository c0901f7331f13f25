"""The Stokes equations."""

from collections.abc import Mapping
from dataclasses import dataclass

import ufl
from dolfinx import fem

from dolfinx_fosls.problems.boundary.conditions import split_boundary
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.compiler import integrate
from dolfinx_fosls.problems.forms.formulation import Forcing, Formulation
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import PDE
from dolfinx_fosls.problems.pdes.pressure import add_identity, is_enclosed, require_no_net_outflow
from dolfinx_fosls.problems.spaces import H1, L2, Hdiv, Space


@dataclass(frozen=True, eq=False)
class Stokes(PDE):
    """-div sigma = f, sigma = 2 nu eps(u) - p I, div u = 0, in H1^d x H(div)^d x L2.

    The functional is `length^2 / nu_min ||f + div sigma||^2
    + ||nu^(-1/2) (sigma + p I - 2 nu eps(u))||^2 + ||nu^(1/2) div u||^2`.
    `Dirichlet` sets the velocity u and `Neumann` the traction sigma n. If the velocity is given
    on the whole boundary, p has mean zero.

    Attributes:
        f: The body force, a vector.
        nu: The viscosity, positive.
    """

    f: Data = 0.0
    nu: Data = 1.0

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"u": H1(shape=dim), "sigma": Hdiv(shape=dim), "p": L2()}

    def formulate(self, context: Context) -> Formulation:
        f = context.data(self.f, "f", (context.dim,))
        nu = context.coefficient(self.nu, "nu")
        forcing = Forcing(f, context.length(self.length) / nu.low**0.5)
        weight = context.number(forcing.weight)
        boundary = split_boundary(self.bcs, context.domain)
        boundary.require_dirichlet("u is determined only up to a rigid motion")
        enclosed = is_enclosed(boundary)
        if enclosed:
            require_no_net_outflow(context, boundary)

        def residuals(
            u: Expr, sigma: Expr, p: Expr, source: Expr = f, weight: Expr = weight
        ) -> list[Expr]:
            stress = 2 * nu.value * ufl.sym(ufl.grad(u)) - p * ufl.Identity(context.dim)
            root = ufl.sqrt(nu.value)
            return [weight * (source + ufl.div(sigma)), (sigma - stress) / root, root * ufl.div(u)]

        return Formulation(
            boundary.impose(self.spaces(context.dim)),
            residuals,
            gauge=_remove_mean_pressure if enclosed else None,
            pinned=("p",) if enclosed else (),
            forcing=forcing,
        )


def _remove_mean_pressure(functions: Mapping[str, fem.Function]) -> None:
    p = functions["p"]
    mesh = p.function_space.mesh
    total, volume = integrate(mesh, [p * ufl.dx, 1 * ufl.dx(mesh)])
    p.x.array[:] -= total / volume
    add_identity(functions["sigma"], total / volume)
