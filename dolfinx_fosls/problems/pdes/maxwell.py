"""Maxwell's equations in the frequency domain, for eddy currents, and for magnetostatics."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.boundary.conditions import split_boundary
from dolfinx_fosls.problems.data.coefficients import Coefficient, on_cells
from dolfinx_fosls.problems.data.context import Context, Data
from dolfinx_fosls.problems.forms.compiler import compile_expression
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
from dolfinx_fosls.problems.forms.symbolic import Expr, inverse_root
from dolfinx_fosls.problems.pdes.base import StationaryPDE
from dolfinx_fosls.problems.physics.currents import closed_current
from dolfinx_fosls.problems.physics.insulators import insulators
from dolfinx_fosls.problems.physics.laws import galerkin_equation
from dolfinx_fosls.problems.physics.resonance import review_waves
from dolfinx_fosls.problems.spaces import Hcurl, Hdiv, Space


@dataclass(frozen=True, eq=False)
class Maxwell(StationaryPDE):
    """curl(curl u / mu) + c u = f in 3D, with sigma = curl u / mu, in H(curl) x H(curl).

    The functional is `||w (curl sigma + c u - f)||^2 + ||mu^(-1/2) (curl u - mu sigma)||^2`. For
    c > 0, w is c^(-1/2) at each point, which makes the estimate equal to the error of both fields
    in the energy norm; `length` makes it `length mu_max^(1/2)`. `Dirichlet` sets the tangential
    part of u and `Neumann` that of sigma. For c < 0, u satisfies the weak form exactly, unless
    `length` or `conservative=False` asks for the plain minimum of the functional, and a
    `FoslsWarning` tells when a resonance or a coarse mesh hides a large error.

    Where c = 0, as in magnetostatics, u is the vector potential in Coulomb's gauge and f must be
    free of divergence. If c vanishes somewhere, or is positive and `mu` is given, the solution
    also has "B", which is curl u, and "H", which is sigma.

    Attributes:
        f: The source, a vector.
        c: Positive or zero, or negative everywhere as in c = -omega^2.
        mu: The permeability, 1 by default. It is a positive scalar or a symmetric positive
            definite matrix.
    """

    f: Data
    c: Data
    _: KW_ONLY
    mu: Data = None

    def spaces(self, dim: int) -> dict[str, Space]:
        if dim != 3:
            raise UnsupportedError(f"Maxwell needs a 3D mesh, but this one is {dim}D")
        return {"u": Hcurl(), "sigma": Hcurl()}

    def origin_of(self, derived: str) -> tuple[str, Callable[[Expr], Expr]] | None:
        return {"B": ("u", ufl.curl), "H": ("sigma", ufl.as_ufl)}.get(derived)

    def formulate(self, context: Context) -> Formulation:
        spaces = self.spaces(context.dim)
        f = context.data(self.f, "f", (3,))
        c = self._coefficient(context)
        mu = context.coefficient(1.0 if self.mu is None else self.mu, "mu", (), (3, 3))
        boundary = split_boundary(self.bcs, context.domain)
        fields = boundary.impose(spaces)
        waves, length, static = c.high < 0, context.length(self.length), None
        size = c.times(-1 if waves else 1)
        if size.low <= 0:
            static = insulators(context, c, mu, length)
            f = closed_current(context, f, c, mu, boundary)
            c = size = static.c
            natural, reach, contrast = static.weight, static.reach, mu.contrast
        else:
            reach, contrast = size.low**-0.5, size.contrast * mu.contrast
            natural = 1 / ufl.sqrt(size.value) if c.low < c.high else context.number(reach)
        is_natural = bool(static) or (self.length is None and not waves)
        scale = reach if is_natural else length * mu.high**0.5
        weight = natural if is_natural else context.number(scale)

        def residuals(u: Expr, sigma: Expr, source: Expr = f, weight: Expr = weight) -> list[Expr]:
            return [
                weight * (ufl.curl(sigma) + c.value * u - source),
                inverse_root(mu.value, ufl.curl(u) - mu.value * sigma),
            ]

        def objective(u: Expr, sigma: Expr, source: Expr = f) -> list[Expr]:
            return residuals(u, sigma, source, natural) + ([static.gauge * u] if static else [])

        def laws(u: Expr, sigma: Expr, source: Expr = f) -> dict[str, Constraint]:
            def weak_form(v: Expr) -> Expr:
                # By Gauss's theorem, the last term is that of the Neumann data, which sigma holds.
                inside = ufl.dot(mu.inverse().value * ufl.curl(u), ufl.curl(v))
                inside += ufl.dot(c.value * u - source, v)
                return inside + (ufl.div(ufl.cross(sigma, v)) if boundary.neumann else 0)

            # For c > 0, the objective's minimum satisfies the weak form by itself.
            return {"wave": galerkin_equation(fields["u"], weak_form)} if waves else {}

        def error(u: Expr, sigma: Expr, source: Expr = f) -> list[EnergyError]:
            defect = residuals(u, sigma, source, 1)[0]
            detail = context.sizes.diameter / (np.pi * context.degree)
            cell = on_cells(context.domain.mesh, detail * np.sqrt(mu.highest))
            return [
                EnergyError(
                    "u",
                    lambda u: [inverse_root(mu.value, ufl.curl(u)), ufl.sqrt(size.value) * u],
                    mu.inverse(),
                    reach,
                    shares={1: 1.0},
                    misfits=[(ufl.min_value(cell, natural) * defect, ufl.dx)],
                    gradients=(defect, size) if size.high > 0 else None,
                    pollution="wave",
                )
            ]

        def review(outcome: Outcome) -> Findings:
            if waves:
                return review_waves(context, np.sqrt(size.highest * mu.highest))
            return Findings(
                derived=_magnetic(context, outcome) if static or self.mu is not None else {},
                may_hide_error=bool(static) or not is_natural,
                objection=static.objection if static else None,
            )

        # Without its gauge the minimum is not unique, so magnetostatics has this one form.
        conserves = static or self._conserves(by_default=waves)
        conservative = Constrained(residuals if is_natural and not static else objective, laws)
        return Formulation(
            fields,
            residuals,
            Traits(contrast, scale / mu.high**0.5, oscillatory=waves),
            error,
            conservative=conservative if conserves else None,
            review=review,
            forcing="c = 0 somewhere" if static else Forcing(f, scale),
        )

    def _coefficient(self, context: Context) -> Coefficient:
        c = context.coefficient(self.c, "c", positive=False, may_vanish=True)
        # An interpolant may dip a little where c vanishes.
        if c.high >= 0 and c.low < -0.02 * c.high:
            raise InputError(
                "c must be positive or zero everywhere, or negative everywhere, but ranges from "
                f"{c.low:g} to {c.high:g}"
            )
        return c


def _magnetic(context: Context, outcome: Outcome) -> dict[str, fem.Function]:
    """The flux density, which Raviart-Thomas elements hold exactly, and the field strength."""
    u, sigma = outcome.functions["u"], outcome.functions["sigma"]
    mesh = context.domain.mesh
    density = new_function(function_space(mesh, Hdiv().element(mesh, context.degree)), "B")
    points = density.function_space.element.interpolation_points
    density.interpolate(compile_expression(mesh, ufl.curl(u), points))
    density.x.scatter_forward()
    return {"B": density, "H": fem.Function(sigma.function_space, sigma.x, name="H")}
