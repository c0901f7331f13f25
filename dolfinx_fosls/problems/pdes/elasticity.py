"""Linear elasticity."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import ufl
from dolfinx import fem

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.boundary.conditions import split_boundary
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.compiler import integrate
from dolfinx_fosls.problems.forms.formulation import Forcing, Formulation
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import PDE
from dolfinx_fosls.problems.pdes.pressure import add_identity
from dolfinx_fosls.problems.spaces import H1, Hdiv, Space

_STIFFEST_FOR_ITERATION = 100


@dataclass(frozen=True, eq=False)
class Elasticity(PDE):
    """-div sigma = f, sigma = C eps(u) = 2 mu eps(u) + lam div(u) I, in H1^d x H(div)^d.

    The functional is `length^2 / mu_min ||f + div sigma||^2 + ||r||^2`. `Dirichlet` sets the
    displacement u and `Neumann` the traction sigma n. In 2D this is plane strain.

    Attributes:
        f: The body force, a vector.
        lam: Lame's first parameter, above -2 mu / d.
        mu: The shear modulus, positive.
        form: "compliance" takes `r = sqrt(2 mu) (C^(-1) sigma - eps(u))`, which does not lock.
            "energy" takes `r = C^(-1/2) sigma - C^(1/2) eps(u)`, which locks for lam >> mu.
    """

    f: Data
    lam: Data
    mu: Data
    form: Literal["compliance", "energy"] = "compliance"

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"u": H1(shape=dim), "sigma": Hdiv(shape=dim)}

    def formulate(self, context: Context) -> Formulation:
        if self.form not in ("compliance", "energy"):
            raise InputError(f"form must be 'compliance' or 'energy', got {self.form!r}")
        dim, mesh = context.dim, context.domain.mesh
        f = context.data(self.f, "f", (dim,))
        mu = context.coefficient(self.mu, "mu")
        lam = context.coefficient(self.lam, "lam", positive=False)
        # The eigenvalues of C: on trace-free matrices, and on multiples of the identity.
        shear, bulk = 2 * mu.value, 2 * mu.value + dim * lam.value
        # The two forms differ only in the weight of a change of volume.
        resistance = shear + context.number(dim * (self.form == "energy")) * lam.value
        if lam.low < 0:
            context.coefficient(bulk, f"2 mu + {dim} lam")
        forcing = Forcing(f, context.length(self.length) / mu.low**0.5)
        weight = context.number(forcing.weight)
        boundary = split_boundary(self.bcs, context.domain)
        boundary.require_dirichlet("u is determined only up to a rigid motion")

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Expr]:
            strain = ufl.sym(ufl.grad(u))
            distortion = ufl.dev(sigma - shear * strain) / ufl.sqrt(shear)
            dilation = ufl.sqrt(resistance / dim) * (ufl.tr(sigma) / bulk - ufl.div(u))
            return [weight * (source + ufl.div(sigma)), distortion, dilation]

        def gauge(functions: Mapping[str, fem.Function]) -> None:
            """Minimise along sigma = I, which rounding and CG both miss for lam >> mu."""
            sigma = Hdiv(shape=dim).view(functions["sigma"])
            stiffness = resistance / bulk
            defect = ufl.div(functions["u"]) - ufl.tr(sigma) / bulk
            dx = ufl.dx(mesh, degree=2 * context.degree + 4)
            slope, curvature = integrate(mesh, [stiffness * defect * dx, stiffness / bulk * dx])
            add_identity(functions["sigma"], slope / (dim * curvature))

        return Formulation(
            boundary.impose(self.spaces(dim)),
            residuals,
            gauge=gauge if not boundary.neumann and lam.low > 10 * mu.high else None,
            iterative=True if lam.high <= _STIFFEST_FOR_ITERATION * mu.low else None,
            forcing=forcing,
        )
