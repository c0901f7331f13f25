"""Acoustic waves in space-time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.formulation import EnergyError, Formulation, Traits
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import PDE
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

# Of the mean energy.
_NOTABLE_LOSS = 0.15
# A shorter run that loses as much is only coarse, which `relative_error` tells.
_MANY_RADIANS = 5


@dataclass(frozen=True, eq=False)
class Wave(PDE):
    """v_t - speed^2 div sigma = f, sigma_t - grad v = g in space-time; time is x[0].

    For g = 0 this is u_tt - speed^2 div grad u = f with v = u_t and sigma = grad u. Both fields
    are continuous. With tau = length / speed_min, the functional is
    `tau ||(v_t - speed^2 div sigma - f) / speed||^2 + tau ||sigma_t - grad v - g||^2
    + ||(v(0) - v0) / speed||^2 + ||sigma(0) - sigma0||^2`.
    `Dirichlet` sets v. `Neumann(h)` asks for sigma . n = h and adds
    `||speed^(1/2) (sigma . n - h)||^2`. For `solve`, space has one or two dimensions; for
    `march`, two or three.

    Attributes:
        f: The source.
        v0: The initial v. Like all data it is a function of (t, x), so space starts at x[1].
        sigma0: The initial sigma, a vector in space.
        g: The second equation's source, a vector in space.
        speed: The wave speed, positive.
    """

    f: Data = 0.0
    v0: Data = 0.0
    sigma0: Data = 0.0
    g: Data = 0.0
    speed: Data = 1.0

    space_time = True

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"v": H1(), "sigma": H1(shape=dim - 1)}

    def formulate(self, context: Context) -> Formulation:
        mesh = SpaceTime(context, self.bcs)
        vector = mesh.vector_shapes
        f = context.data(self.f, "f")
        g = as_vector(context.data(self.g, "g", *vector))
        v0 = context.facet_data(self.v0, "v0", mesh.initial)
        sigma0 = as_vector(context.facet_data(self.sigma0, "sigma0", mesh.initial, *vector))
        speed = context.coefficient(self.speed, "speed")
        crossing = context.length(self.length, first_axis=1) / speed.low
        mesh.measure_time_by(speed.low)
        weight = context.number(crossing**0.5)
        fluxes, c = mesh.neumann_data(), speed.value

        def residuals(v: Expr, sigma: Expr) -> list[Any]:
            return [
                weight * ((dt(v) - f) / c - c * div_x(sigma)),
                weight * (dt(sigma) - grad_x(v) - g),
                mesh.on(mesh.initial, (v - v0) / c),
                mesh.on(mesh.initial, sigma - sigma0),
                *mesh.neumann_residuals(ufl.sqrt(c), sigma, fluxes),
            ]

        def error(v: Expr, sigma: Expr) -> list[EnergyError]:
            # The norm is the energy's mean over time. What the residuals add to the error stays.
            mean, lasting = context.number(mesh.duration**-0.5), mesh.duration / crossing / 2
            shares = dict.fromkeys(range(4 + len(fluxes)), 1.0) | {0: lasting, 1: lasting}
            stiffness, reach = speed.times(1 / speed.low**2), (mesh.duration / 2) ** 0.5 / speed.low
            # A misfit at the wall sends in energy at this rate.
            wall = 1 / speed.lowest
            return [
                EnergyError(
                    "v",
                    lambda v: [mean * v / c, mean * sigma],
                    stiffness,
                    reach,
                    shares=shares,
                    wall=wall,
                )
            ]

        def damping(squares: np.ndarray, v: Expr, sigma: Expr) -> str | None:
            if mesh.late_error(squares) < NOTABLE_ERROR:
                return None
            # The work of the residuals is what the balance of energy lacks.
            first, second, *_ = residuals(v, sigma)
            work = (first * v / c + ufl.dot(second, sigma)) / weight
            energies = ((v / c) ** 2 + sigma**2, (dt(v) / c) ** 2 + dt(sigma) ** 2)
            lost, held, change = mesh.integrals(-2 * work, *energies)
            is_long = mesh.duration**2 * change > _MANY_RADIANS**2 * held
            if not is_long or lost <= _NOTABLE_LOSS * held / mesh.duration:
                return None
            return (
                "one space-time solve has damped the wave, which has lost "
                f"{lost * mesh.duration / held:.2g} times its mean energy; {CURE}"
            )

        fields = {**self.spaces(context.dim), "v": H1(bcs=mesh.boundary.dirichlet)}
        traits = Traits(speed.contrast**2, oscillatory=True)
        return Formulation(fields, residuals, traits, error, damping=damping)
