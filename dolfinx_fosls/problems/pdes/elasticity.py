"""Linear elasticity."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import ufl
from dolfinx import fem

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.boundary.conditions import Pressure, Slip, split_boundary
from dolfinx_fosls.problems.data.context import Context, Data, is_zero_number
from dolfinx_fosls.problems.forms.compiler import integrate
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
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import StationaryPDE
from dolfinx_fosls.problems.physics.bounds import poincare_length
from dolfinx_fosls.problems.physics.laws import balance_law, force_and_moment
from dolfinx_fosls.problems.physics.material import material_of
from dolfinx_fosls.problems.physics.pressure import add_identity
from dolfinx_fosls.problems.physics.stresses import von_mises
from dolfinx_fosls.problems.spaces import H1, L2, Hdiv, Space, Stress

# Above this lam / mu, which is Poisson's ratio 0.4, the energy counts a change of volume no
# higher. An unlimited weight on div u is what makes elements lock.
_STIFFEST_IN_ENERGY = 4
# From this lam / mu on, the conservative objective's weight on div u falls again.
_NEARLY_INCOMPRESSIBLE = 25


@dataclass(frozen=True, eq=False)
class Elasticity(StationaryPDE):
    """-div sigma = f, sigma = C eps(u) = 2 mu eps(u) + lam div(u) I, in H1^d x H(div)^d.

    The functional is `length^2 / mu_min ||f + div sigma||^2 + ||r||^2`. `Dirichlet` sets the
    displacement u and `Neumann` the traction sigma n. The material takes `E` and `nu`, or
    `lam` and `mu`. Forces and moments balance in every cell, unless `conservative=False`, `length`
    or `form="energy"` asks for the plain minimum of the functional. The solution also has
    `solution["von_mises"]`.

    Attributes:
        f: The body force, a vector.
        lam: Lame's first parameter, above -2 mu / d.
        mu: The shear modulus, positive.
        form: "compliance" takes `r = sqrt(2 mu) (C^(-1) sigma - eps(u))`, which does not lock.
            "energy" takes `r = C^(-1/2) sigma - C^(1/2) eps(u)`, which locks for lam >> mu.
        E: Young's modulus, positive.
        nu: Poisson's ratio, above -1 and below 0.5.
        plane: In 2D, "strain" for a long body and "stress" for a thin plate.
        thermal_strain: The expansion coefficient times the rise in temperature. It may hold the
            field of an earlier solution, as in `alpha * (heat["u"] - 20)`.
    """

    f: Data = 0.0
    lam: Data = None
    mu: Data = None
    form: Literal["compliance", "energy"] = "compliance"
    _: KW_ONLY
    E: Data = None
    nu: Data = None
    plane: Literal["strain", "stress"] = "strain"
    thermal_strain: Data = 0.0

    @property
    def _asks_for_plain(self) -> bool:
        return self.length is not None or self.form == "energy"

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"u": H1(shape=dim), "sigma": (Stress if self._conserves() else Hdiv)(shape=dim)}

    def formulate(self, context: Context) -> Formulation:
        if self.form not in ("compliance", "energy"):
            raise InputError(f"form must be 'compliance' or 'energy', got {self.form!r}")
        dim, mesh, conserves = context.dim, context.domain.mesh, self._conserves()
        f = context.data(self.f, "f", (dim,))
        material = material_of(context, self, dim)
        lam, mu, shear, bulk = material.lam, material.mu, material.shear, material.bulk
        expansion = material.expansion(context)
        # The weights of a change of volume: in the functional, and in the energy norm.
        resistance = shear + context.number(dim * (self.form == "energy")) * lam.value
        limited = shear + dim * ufl.min_value(lam.value, _STIFFEST_IN_ENERGY * mu.value)
        falling = _NEARLY_INCOMPRESSIBLE * mu.value
        falling /= ufl.max_value(lam.value, falling)
        minimised = shear + falling * (limited - shear) if conserves else resistance
        length = context.length(self.length)
        forcing = Forcing(f, length / mu.low**0.5)
        weight = context.number(forcing.weight)
        boundary = split_boundary(self.bcs, context.domain, also=(Slip, Pressure))
        boundary.require_dirichlet("u is determined only up to a rigid motion")

        def dilation_misfit(u: Expr, sigma: Expr) -> Expr:
            return ufl.tr(sigma) / bulk + expansion - ufl.div(u)

        def misfits(u: Expr, sigma: Expr, resistance: Expr = minimised) -> list[Expr]:
            distortion = ufl.dev(sigma - shear * ufl.sym(ufl.grad(u))) / ufl.sqrt(shear)
            return [distortion, ufl.sqrt(resistance / dim) * dilation_misfit(u, sigma)]

        def with_pressure(u: Expr, sigma: Expr, pressure: Expr) -> list[Expr]:
            """A further residual, which a pressure of its own takes up.

            The objective hardly sees the trace of sigma if lam is large. This gives the trace the
            weight that it has in ordinary material, and leaves the rest to the pressure.
            """
            ratio = minimised / bulk
            lacking = ufl.sqrt(dim * ufl.max_value(1 - ratio**2, 0) / minimised)
            mean_stress = (ufl.tr(sigma) - minimised / (1 + ratio) * ufl.div(u)) / dim
            return [*misfits(u, sigma), lacking * mean_stress + pressure / ufl.sqrt(minimised)]

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Expr]:
            return [weight * (source + ufl.div(sigma)), *misfits(u, sigma, resistance)]

        def laws(u: Expr, sigma: Expr, source: Expr = f) -> dict[str, Constraint]:
            if conserves:
                return force_and_moment(source, sigma, context.degree)
            return {"force": balance_law(source, sigma, weight)}

        def energy(u: Expr) -> list[Expr]:
            distortion = ufl.sqrt(shear) * ufl.dev(ufl.sym(ufl.grad(u)))
            return [distortion, ufl.sqrt(limited / dim) * ufl.div(u)]

        def error(u: Expr, sigma: Expr, **_: Expr) -> list[EnergyError]:
            return [
                EnergyError(
                    "u",
                    energy,
                    mu.times(2),
                    reach=poincare_length(boundary) / mu.low**0.5,
                    shares={1: 1.0},
                    misfits=[(misfits(u, sigma, limited)[1], ufl.dx)],
                    balance=Balance(0, forcing.weight),
                )
            ]

        def gauge(functions: Mapping[str, fem.Function]) -> None:
            """Minimise along sigma = I, which rounding and CG both miss for lam >> mu."""
            sigma = Hdiv(shape=dim).view(functions["sigma"])
            stiffness = minimised / bulk
            defect = -dilation_misfit(functions["u"], sigma)
            dx = ufl.dx(mesh, degree=2 * context.degree + 4)
            slope, curvature = integrate(mesh, [stiffness * defect * dx, stiffness / bulk * dx])
            add_identity(functions["sigma"], slope / (dim * curvature))

        def review(outcome: Outcome) -> Findings:
            derived = {"von_mises": von_mises(context, material, outcome.functions)}
            return Findings(derived=derived, may_hide_error=True)

        def exceeds(ratio: float) -> bool:
            return any_rank(mesh.comm, (lam.lowest > ratio * mu.highest).any())

        pair = ("sigma", "u") if is_zero_number(self.thermal_strain) else None
        constrained = Constrained(misfits, laws, pair)
        iterated = None
        if conserves and exceeds(1.5 * _STIFFEST_IN_ENERGY):
            auxiliary = {"pressure": L2(degree=context.degree)}
            iterated = Constrained(with_pressure, laws, pair, auxiliary)
        return Formulation(
            boundary.impose(self.spaces(dim)),
            residuals,
            Traits(mu.contrast, length, tightly_coupled=exceeds(100)),
            error,
            conservative=constrained if conserves else None,
            softened=None if conserves else constrained,
            iterated=iterated,
            review=review,
            gauge=gauge if lam.low > 10 * mu.high and boundary.is_enclosed() else None,
            forcing=forcing,
        )
