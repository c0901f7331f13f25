"""The Poisson equation, with convection and reaction."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from dolfinx_fosls.problems.boundary.conditions import Robin, split_boundary
from dolfinx_fosls.problems.boundary.floating import FreeBody
from dolfinx_fosls.problems.data.coefficients import Coefficient
from dolfinx_fosls.problems.data.context import Context, Data, is_zero_number
from dolfinx_fosls.problems.forms.formulation import (
    Balance,
    Constrained,
    Constraint,
    EnergyError,
    Findings,
    Forcing,
    Formulation,
    Outcome,
    Term,
    Traits,
)
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import StationaryPDE
from dolfinx_fosls.problems.physics.axisymmetry import Coordinates
from dolfinx_fosls.problems.physics.bounds import Bound, poincare_length
from dolfinx_fosls.problems.physics.diffusion import Conductivity, Diffusion
from dolfinx_fosls.problems.physics.impedance import film_resistance, impedances
from dolfinx_fosls.problems.physics.transport import Transport
from dolfinx_fosls.problems.spaces import H1, L2, FullFlux, Hdiv, Space


@dataclass(frozen=True, eq=False)
class Poisson(StationaryPDE):
    """-div(a grad u) + b . grad u + c u = f, with the flux sigma = a grad u, in H1 x H(div).

    Without b and c, the functional is
    `length^2 / a_min ||f + div sigma||^2 + ||a^(-1/2) (sigma - a grad u)||^2`.
    `Dirichlet` sets u, `Neumann` sets sigma . n, and `Robin` ties the two together. With
    `conservative=True`, which `adapt(accuracy=...)` implies, the flux balances the source in
    every cell. That form is the default with `axisymmetric`, and with b or c, where u
    satisfies an upwind weak form.

    Attributes:
        f: The source.
        a: A positive scalar or a symmetric positive definite matrix.
        b: The velocity of convection, a vector.
        c: The reaction, not negative.
        axisymmetric: The mesh is the half plane x = (r, z) of a body of revolution.
    """

    f: Data = 0.0
    a: Data = 1.0
    _: KW_ONLY
    b: Data = 0.0
    c: Data = 0.0
    axisymmetric: bool = False

    @property
    def _asks_for_plain(self) -> bool:
        return False

    @property
    def _transports(self) -> bool:
        return not (is_zero_number(self.b) and is_zero_number(self.c))

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"u": H1(), "sigma": Hdiv()}

    def spaces_on(self, context: Context) -> dict[str, Space]:
        if self._transports or self.conservative is False:
            return self.spaces(context.dim)
        a = Conductivity.of(context, self.a)
        if self._balances(a) and _is_stretched(context, a):
            return {"u": H1(), "sigma": FullFlux()}
        return self.spaces(context.dim)

    def _balances(self, a: Conductivity) -> bool:
        return self._conserves(by_default=self.axisymmetric or a.fades or self._transports)

    def formulate(self, context: Context) -> Formulation:
        coordinates = Coordinates(context, self.axisymmetric)
        f, a = context.data(self.f, "f"), Conductivity.of(context, self.a)
        length = context.length(self.length)
        boundary = split_boundary(self.bcs, context.domain, also=[Robin])
        boundary = coordinates.with_closed_axis(boundary)
        a.require_fading_at_walls(boundary)
        robin = impedances(context, boundary, density=coordinates.density)
        diffusion = Diffusion(coordinates, boundary, robin, a, f)
        if self._transports:
            return Transport(diffusion, self.b, self.c).formulation(length, self._balances(a))
        free = FreeBody(context, boundary, f, self.axisymmetric)
        diffusion = replace(diffusion, f=free.source, anchors=free.anchors())
        return free.anchored(_pure_diffusion(diffusion, length, self._balances(a)), "balance")


def _pure_diffusion(diffusion: Diffusion, length: float, conserves: bool) -> Formulation:
    coordinates, boundary, a = diffusion.coordinates, diffusion.boundary, diffusion.a
    context, f = coordinates.context, diffusion.f
    film = film_resistance(context, boundary, diffusion.robin)
    scale = (length**2 / a.low + film) ** 0.5
    weight = context.number(scale)

    def residuals(
        u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight, of: Diffusion = diffusion
    ) -> list[Expr | Term]:
        balance = coordinates.root * (source + coordinates.div(sigma))
        return [weight * balance, *of.misfits(u, sigma)]

    def adjoint(**arguments: Expr) -> list[Expr | Term]:
        robin = [replace(part, ambient=0) for part in diffusion.robin]
        return residuals(**arguments, of=replace(diffusion, robin=robin))

    def laws(u: Expr, sigma: Expr, source: Expr = f) -> dict[str, Constraint]:
        law = coordinates.density * source + coordinates.weighted_div(sigma)
        softness = None if conserves else lambda w, v: coordinates.density * w * v / weight**2
        return {"balance": Constraint(L2(), lambda v: law * v, softness)}

    def error(**_: Expr) -> list[EnergyError]:
        reach = (poincare_length(boundary) ** 2 / a.low + film) ** 0.5
        shares = dict.fromkeys(range(1, 2 + len(diffusion.robin)), 1.0)
        balance = Balance(0, scale)
        return [EnergyError("u", diffusion.energy, a, reach, shares=shares, balance=balance)]

    def review(outcome: Outcome) -> Findings:
        findings = Bound(diffusion).review(outcome)
        # The poor flux would make the error of u seem many times what it is.
        return replace(findings, may_hide_error=True) if is_stretched else findings

    is_stretched, is_flat = _is_stretched(context, a), not coordinates.axisymmetric
    flux = FullFlux() if conserves and is_stretched else Hdiv()
    constrained = Constrained(diffusion.misfits, laws, ("sigma", "u"), splits=conserves and is_flat)
    # In cylindrical coordinates, a soft constraint sees only a projection of the balance residual.
    equivalent = constrained if is_flat and not conserves else None
    weighted_length = (length**2 + film * a.low) ** 0.5
    return Formulation(
        boundary.impose({"u": H1(), "sigma": flux}),
        residuals,
        Traits(a.contrast, weighted_length, tightly_coupled=not (is_flat or conserves)),
        error,
        conservative=constrained if conserves else None,
        softened=equivalent,
        iterated=equivalent,
        review=review,
        forcing=Forcing(f, scale, adjoint) if is_flat else None,
        axisymmetric=coordinates.axisymmetric,
        diffusion=diffusion,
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
