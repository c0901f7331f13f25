"""Advection, reaction and diffusion in space-time."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import ufl

from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.boundary.conditions import Robin
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.formulation import EnergyError, Forcing, Formulation, Traits
from dolfinx_fosls.problems.forms.symbolic import Expr, inverse_root
from dolfinx_fosls.problems.pdes.base import PDE
from dolfinx_fosls.problems.physics.impedance import Impedance, impedances
from dolfinx_fosls.problems.physics.spacetime import (
    CURE,
    NOTABLE_ERROR,
    SpaceTime,
    as_vector,
    div_x,
    dt,
    grad_x,
)
from dolfinx_fosls.problems.spaces import H1, Space

# A solution that swings through more than this has a long run behind it.
_MANY_RADIANS = 10


@dataclass(frozen=True, eq=False)
class Parabolic(PDE):
    """capacity u_t - div(a grad u) + b . grad u + c u = f in space-time; time is x[0].

    With sigma = -a grad u, both in continuous elements, the functional is
    `length^2 / a_min ||capacity u_t + div sigma + b . grad u + c u - f||^2
    + ||a^(-1/2) (sigma + a grad u)||^2 + ||capacity^(1/2) (u(0) - u0)||^2`.
    `Dirichlet` sets u. As in `Poisson`, `Neumann(g)` asks for a grad u . n = g, and `Robin` for
    a grad u . n = h (ambient - u); both are further residuals.
    For `solve`, space has one or two dimensions; for `march`, two or three.
    By default, `length` is at most the distance (a_min T / capacity)^(1/2) that diffusion covers,
    which keeps a small a accurate.

    Attributes:
        f: The source.
        u0: The initial value. Like all data it is a function of (t, x), so space starts at x[1].
        a: The diffusion: a positive scalar or a symmetric positive definite matrix.
        b: The advection, a vector in space.
        c: The reaction, not negative.
        capacity: The heat capacity per volume, positive. It is density times specific heat.
    """

    f: Data = 0.0
    u0: Data = 0.0
    a: Data = 1.0
    b: Data = 0.0
    c: Data = 0.0
    _: KW_ONLY
    capacity: Data = 1.0

    space_time = True

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"u": H1(), "sigma": H1(shape=dim - 1)}

    def formulate(self, context: Context) -> Formulation:
        mesh = SpaceTime(context, self.bcs, also=[Robin])
        f = context.data(self.f, "f")
        u0 = context.facet_data(self.u0, "u0", mesh.initial)
        a = context.coefficient(self.a, "a", (), (mesh.dim, mesh.dim))
        b = as_vector(context.data(self.b, "b", *mesh.vector_shapes))
        c = context.coefficient(self.c, "c", positive=False, may_vanish=True)
        if c.low < -0.02 * c.high:  # An interpolant may dip a little where c vanishes.
            raise InputError(
                f"c must not be negative, but reaches {c.low:g}; solve for exp({c.low:g} t) u"
            )
        capacity = context.coefficient(self.capacity, "capacity")
        diffusivity, store = a.low / capacity.high, ufl.sqrt(capacity.value)
        length = context.length(self.length, first_axis=1)
        if self.length is None:
            length = min(length, (diffusivity * mesh.duration) ** 0.5)
        mesh.measure_time_by(diffusivity / length)
        scale = length / a.low**0.5
        weight = context.number(scale)
        fluxes, robin = mesh.neumann_data(), impedances(context, mesh.boundary)
        # Without a Dirichlet wall, the mean of u responds to a leak far more than diffusion does.
        losses = max(c.low, 0) + _cooling(context, robin)
        inertia = capacity.low / mesh.duration + losses
        lumped = 1.0 if mesh.boundary.dirichlet else max(a.low / (length**2 * inertia), 1.0)
        wall = context.number((lumped * length / a.low) ** 0.5)

        def residuals(
            u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight, control: Expr = 0
        ) -> list[Any]:
            balance = capacity.value * dt(u) + div_x(sigma) + ufl.dot(b, grad_x(u)) + c.value * u
            return [
                weight * (balance - source),
                inverse_root(a.value, sigma + a.value * grad_x(u)),
                mesh.on(mesh.initial, store * (u - u0 - control)),
                *mesh.neumann_residuals(wall, -sigma, fluxes),
                *mesh.robin_residuals(robin, u, -sigma),
            ]

        def adjoint(u: Expr, sigma: Expr, source: Expr, weight: Expr, final: Expr) -> list[Any]:
            # With b u as part of the flux, b needs no divergence.
            return [
                weight * (-capacity.value * dt(u) - div_x(sigma) + c.value * u - source),
                inverse_root(a.value, sigma - a.value * grad_x(u) - b * u),
                mesh.on(mesh.final, store * (u - final)),
                *mesh.neumann_residuals(wall, sigma, [0] * len(fluxes)),
                *mesh.robin_residuals([replace(part, ambient=0) for part in robin], u, sigma),
            ]

        def energy(u: Expr) -> list[Any]:
            return [
                inverse_root(a.value, a.value * grad_x(u)),
                mesh.on(mesh.final, store * u),
                *(part.energy(u) for part in robin),
            ]

        def error(**_: Expr) -> list[EnergyError]:
            # Poincare's constant is about length / pi.
            shares = dict.fromkeys(range(3 + len(fluxes) + len(robin)), 1.0) | {0: ufl.pi**-2}
            # A long step in time lets a misfit at the wall reach across the whole body.
            depth = np.minimum(context.sizes.diameter, length) / (np.pi * context.degree)
            # A leak that changes its sign cancels, unless u loses the heat in between.
            decay = losses * mesh.duration / capacity.low
            lasting = np.r_[1, decay**2 / (decay**2 + (np.pi * np.arange(1, 4)) ** 2)]
            reach, uniform = (
                scale / np.pi,
                np.pi**2 * (lumped - 1) * lasting if lumped > 1 else None,
            )
            return [
                EnergyError(
                    "u", energy, a, reach, shares=shares, wall=a.lowest / depth, uniform=uniform
                )
            ]

        def damping(squares: np.ndarray, u: Expr, sigma: Expr) -> str | None:
            if (late := mesh.late_error(squares)) < NOTABLE_ERROR:
                return None
            volume, total, square, change = mesh.integrals(1, u, u**2, dt(u) ** 2)
            if mesh.duration**2 * change <= _MANY_RADIANS**2 * (square - total**2 / volume):
                return None
            return (
                "one space-time solve has damped a solution that keeps changing, and its later "
                f"half may be off by {percentage(min(late, 1))}; {CURE}"
            )

        fields = {**self.spaces(context.dim), "u": H1(bcs=mesh.boundary.dirichlet)}
        forcing = Forcing(f, scale, adjoint, capacity.low)
        return Formulation(
            fields,
            residuals,
            Traits(max(a.contrast, capacity.contrast), tightly_coupled=True),
            error,
            forcing=forcing if capacity.contrast < 1 + 1e-12 else "a capacity that varies",
            damping=damping,
        )


def _cooling(context: Context, robin: list[Impedance]) -> float:
    """What the Robin facets take from a uniform u, per volume."""
    conductance = sum(part.lowest @ part.sides.areas for part in robin)
    sums = context.domain.comm.allreduce(np.array([conductance, context.sizes.volume.sum()]))
    return float(sums[0] / sums[1])
