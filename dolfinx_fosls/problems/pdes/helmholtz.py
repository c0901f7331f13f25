"""The Helmholtz equation."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.boundary.conditions import (
    Absorbing,
    Boundary,
    Condition,
    Dirichlet,
    Neumann,
    as_conditions,
    facets_of,
    split_boundary,
)
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.data.complex_parts import is_complex, split, times
from dolfinx_fosls.problems.data.context import Context, Data, is_zero_number
from dolfinx_fosls.problems.forms.formulation import (
    Balance,
    Constrained,
    Constraint,
    EnergyError,
    Forcing,
    Formulation,
    Term,
    Traits,
)
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.pdes.base import StationaryPDE
from dolfinx_fosls.problems.physics.bounds import poincare_length
from dolfinx_fosls.problems.physics.laws import galerkin_equation
from dolfinx_fosls.problems.physics.resonance import review_waves
from dolfinx_fosls.problems.spaces import H1, Hdiv, Space


@dataclass(frozen=True, eq=False)
class Helmholtz(StationaryPDE):
    """-div grad u - k^2 u = f, with sigma = grad u, in H1 x H(div).

    The functional is `length^2 ||f + div sigma + k^2 u||^2 + ||sigma - grad u||^2`.
    `Dirichlet` sets u, `Neumann` sets sigma . n, and `Absorbing(g)` adds the residual
    `length^(1/2) (sigma . n - i k u - g)`. With that condition, or if any data is complex, u has
    two components and sigma two rows: the real and the imaginary part.

    u satisfies the weak form exactly, unless `conservative=False` or `length` asks for the plain
    minimum of the functional, which damps the waves. A `FoslsWarning` tells when a resonance or
    a coarse mesh hides a large error.

    Attributes:
        f: The source.
        k: The wave number. A positive imaginary part damps the waves.
    """

    f: Data
    k: Data

    def spaces(self, dim: int) -> dict[str, Space]:
        return {"u": H1(), "sigma": Hdiv()}

    def spaces_on(self, context: Context) -> dict[str, Space]:
        conditions = (
            [] if self.bcs is None else as_conditions(self.bcs, Dirichlet, Neumann, Absorbing)
        )
        data = [self.f, self.k, *(condition.value for condition in conditions)]
        if any(isinstance(c, Absorbing) for c in conditions) or is_complex(data, context.domain):
            return {"u": H1(shape=2), "sigma": Hdiv(shape=2)}
        return self.spaces(context.dim)

    def formulate(self, context: Context) -> Formulation:
        spaces, domain = self.spaces_on(context), context.domain
        boundary, shape = split_boundary(self.bcs, domain, also=[Absorbing]), spaces["u"].shape
        if shape:
            boundary = _in_parts(boundary)
        f = context.data(split(self.f, domain) if shape else self.f, "f", shape)
        k = _WaveNumber(context, self.k, bool(shape))
        length = context.length(self.length)
        weight = context.number(length)
        if k.largest == 0:
            held = replace(boundary, neumann=boundary.neumann + boundary.impedance, impedance=[])
            held.require_dirichlet("with k = 0, u is determined only up to a constant")
        if boundary.impedance:
            k.require_outgoing()
        fields = boundary.impose(spaces)
        # The weight with which the residuals add up to the error in the energy norm.
        reach = (k.largest**2 + bool(boundary.dirichlet) / poincare_length(boundary) ** 2) ** -0.5
        natural, normal = context.number(min(reach, length)), ufl.FacetNormal(domain.mesh)
        walls = [
            (
                context.facet_data(wall.value, "the Absorbing value", wall.on.indices, shape),
                facet_measure(domain, wall.on.indices),
            )
            for wall in boundary.impedance
        ]

        def reflections(u: Expr, sigma: Expr) -> list[Term]:
            return [(ufl.dot(sigma, normal) - k.times_i(u) - g, ds) for g, ds in walls]

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Any]:
            return [
                weight * (source + ufl.div(sigma) + k.times_square(u)),
                sigma - ufl.grad(u),
                *((ufl.sqrt(weight) * misfit, ds) for misfit, ds in reflections(u, sigma)),
            ]

        def objective(u: Expr, sigma: Expr, source: Expr = f) -> list[Any]:
            return residuals(u, sigma, source, natural)

        def laws(u: Expr, sigma: Expr, source: Expr = f) -> dict[str, Constraint]:
            def weak_form(v: Expr) -> Expr:
                load = ufl.inner(source + k.times_square(u), v)
                return ufl.inner(ufl.grad(u), ufl.grad(v)) - load

            def inflow(v: Expr) -> list[Term]:
                fluxes = [(k.times_i(u) + g, ds) for g, ds in walls]
                if boundary.neumann:  # There sigma holds the data.
                    ds = facet_measure(domain, facets_of(boundary.neumann))
                    fluxes.append((ufl.dot(sigma, normal), ds))
                return [(-ufl.inner(flux, v), ds) for flux, ds in fluxes]

            return {"wave": galerkin_equation(fields["u"], weak_form, inflow)}

        def error(**_: Expr) -> list[EnergyError]:
            return [
                EnergyError(
                    "u",
                    lambda u: [ufl.grad(u), k.modulus * u],
                    context.coefficient(1.0, "the stiffness"),
                    reach,
                    shares={1: 1.0}
                    | dict.fromkeys(range(2, 2 + len(walls)), min(reach / length, 1)),
                    balance=Balance(0, length),
                    pollution="wave",
                )
            ]

        return Formulation(
            fields,
            residuals,
            Traits(length=length, oscillatory=True),
            error,
            conservative=Constrained(objective, laws) if self._conserves() else None,
            review=lambda _: review_waves(context, k.on_cells),
            forcing="complex data or Absorbing" if shape else Forcing(f, length),
        )


class _WaveNumber:
    """k as a factor of a real u, or of the two parts of a complex one. Creating it is collective.

    Attributes:
        modulus: |k|, up to its sign.
        largest: A bound of that; `on_cells` is one on each owned cell.
    """

    def __init__(self, context: Context, k: Data, has_parts: bool) -> None:
        parts = split(k, context.domain) if has_parts else [k]
        self._parts = [
            context.coefficient(part, name, positive=False, may_vanish=True)
            for part, name in zip(parts, ["k", "the imaginary part of k"], strict=False)
        ]
        values = [part.value for part in self._parts]
        self._value = ufl.as_vector(values) if has_parts else values[0]
        self.modulus = ufl.sqrt(ufl.dot(self._value, self._value)) if has_parts else self._value
        self.largest = math.hypot(*(max(-part.low, part.high) for part in self._parts))
        self.on_cells = np.sqrt(sum(np.maximum(-p.lowest, p.highest) ** 2 for p in self._parts))

    def times_square(self, u: Expr) -> Expr:
        k = self._value
        return times(times(k, k), u) if k.ufl_shape else k**2 * u

    def times_i(self, u: Expr) -> Expr:
        return times(ufl.perp(self._value), u)

    def require_outgoing(self) -> None:
        imaginary = self._parts[1]
        # An interpolant may dip a little where the damping fades.
        if imaginary.low < -0.02 * max(imaginary.high, 0):
            raise InputError(
                "beside Absorbing, the imaginary part of k must not be negative, or the waves "
                "would grow: time enters as exp(-i omega t), so conjugate data for exp(+i omega t)"
            )


def _in_parts(boundary: Boundary) -> Boundary:
    """With the real and the imaginary part of each value."""

    def halved(conditions: list[Condition]) -> list[Condition]:
        return [
            c if is_zero_number(c.value) else c.changed(value=split(c.value, boundary.domain))
            for c in conditions
        ]

    return replace(
        boundary,
        dirichlet=halved(boundary.dirichlet),
        neumann=halved(boundary.neumann),
        impedance=halved(boundary.impedance),
    )
