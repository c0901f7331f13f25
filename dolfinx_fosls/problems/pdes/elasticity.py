"""Linear elasticity."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Literal

import ufl

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.boundary.conditions import Pressure, Robin, Slip, split_boundary
from dolfinx_fosls.problems.boundary.floating import FreeBody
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
from dolfinx_fosls.problems.physics.bounds import poincare_length
from dolfinx_fosls.problems.physics.elastic.body import Body
from dolfinx_fosls.problems.physics.elastic.material import material_of
from dolfinx_fosls.problems.physics.elastic.stresses import von_mises
from dolfinx_fosls.problems.physics.impedance import film_resistance, impedances
from dolfinx_fosls.problems.spaces import H1, L2, Hdiv, HoopStress, Space, Stress

# Above this lam / mu, which is Poisson's ratio 0.4, the energy counts a change of volume no
# higher. An unlimited weight on div u is what makes elements lock.
_STIFFEST_IN_ENERGY = 4
# From this lam / mu on, the conservative objective's weight on div u falls again.
_NEARLY_INCOMPRESSIBLE = 25


@dataclass(frozen=True, eq=False)
class Elasticity(StationaryPDE):
    """-div sigma = f, sigma = C eps(u) = 2 mu eps(u) + lam div(u) I, in H1^d x H(div)^d.

    The functional is `length^2 / mu_min ||f + div sigma||^2 + ||r||^2`. `Dirichlet` and `Slip`
    set the displacement u, `Neumann` and `Pressure` the traction sigma n, and `Robin` is a bed of
    springs. The material takes `E` and `nu`, or `lam` and `mu`. Forces and moments balance in
    every cell, unless `conservative=False`, `length` or `form="energy"` asks for the plain minimum
    of the functional. The solution also has `solution["von_mises"]`.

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
        axisymmetric: The mesh is the half plane x = (r, z) of a body of revolution. The stress
            around the axis is a third field, "hoop_stress".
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
    axisymmetric: bool = False

    @property
    def _asks_for_plain(self) -> bool:
        return self.length is not None or self.form == "energy"

    def spaces(self, dim: int) -> dict[str, Space]:
        spaces = {"u": H1(shape=dim), "sigma": (Stress if self._conserves() else Hdiv)(shape=dim)}
        return spaces | {"hoop_stress": HoopStress()} if self.axisymmetric else spaces

    def formulate(self, context: Context) -> Formulation:
        if self.form not in ("compliance", "energy"):
            raise InputError(f"form must be 'compliance' or 'energy', got {self.form!r}")
        coordinates, conserves = Coordinates(context, self.axisymmetric), self._conserves()
        domain, is_flat = context.domain, not self.axisymmetric
        f = context.data(self.f, "f", (context.dim,))
        material = material_of(context, self, context.dim if is_flat else 3)
        lam, mu, shear, dim = material.lam, material.mu, material.shear, material.dim
        boundary = split_boundary(self.bcs, domain, also=(Slip, Pressure, Robin))
        boundary = coordinates.with_closed_axis(boundary, is_vector=True)
        free = FreeBody(context, boundary, f, coordinates.axisymmetric)
        f = free.source
        springs = impedances(context, boundary, f.ufl_shape, coordinates.density)
        body = Body(coordinates, material, springs, material.expansion(context))

        # The weights of a change of volume: in the functional, and in the energy norm.
        resistance = shear + context.number(dim * (self.form == "energy")) * lam.value
        limited = shear + dim * ufl.min_value(lam.value, _STIFFEST_IN_ENERGY * mu.value)
        falling = _NEARLY_INCOMPRESSIBLE * mu.value
        falling /= ufl.max_value(lam.value, falling)
        minimised = shear + falling * (limited - shear) if conserves else resistance
        # A ring gives way as a body of its radius does, and one on springs as a larger one does.
        radius = 0.0 if is_flat or self.length else domain.bounding_box[1, 0]
        film = film_resistance(context, boundary, springs)
        length = (max(context.length(self.length), radius) ** 2 + film * mu.low) ** 0.5
        scale = length / mu.low**0.5
        weight = context.number(scale)

        def residuals(
            u: Expr, source: Expr = f, weight: Expr = weight, of: Body = body, **stresses: Expr
        ) -> list[Expr | Term]:
            balance = weight * of.imbalance(source, **stresses)
            return [balance, *of.misfits(resistance, u, **stresses)]

        def laws(u: Expr, source: Expr = f, **stresses: Expr) -> dict[str, Constraint]:
            if conserves:
                return body.laws(source, **stresses)
            return {"force": body.soft_law(weight, source, **stresses)}

        def with_pressure(pressure: Expr, **fields: Expr) -> list[Expr | Term]:
            """A further residual, which a pressure of its own takes up.

            The objective hardly sees the trace of sigma if lam is large. This gives the trace the
            weight that it has in ordinary material, and leaves the rest to the pressure.
            """
            ratio = minimised / material.bulk
            lacking = ufl.sqrt(dim * ufl.max_value(1 - ratio**2, 0) / minimised)
            trace = ufl.tr(fields["sigma"]) + fields.get("hoop_stress", 0)
            mean_stress = (trace - minimised / (1 + ratio) * ufl.div(fields["u"])) / dim
            excess = lacking * mean_stress + pressure / ufl.sqrt(minimised)
            return [*body.misfits(minimised, **fields), coordinates.root * excess]

        def error(source: Expr = f, **fields: Expr) -> list[EnergyError]:
            reach = (max(poincare_length(boundary), radius) ** 2 / mu.low + film) ** 0.5
            stated = EnergyError(
                "u",
                partial(body.energy, limited),
                mu.times(2),
                reach,
                shares=dict.fromkeys([1, *range(3, 3 + len(springs))], 1.0),
                misfits=[(body.misfits(limited, **fields)[1], ufl.dx)],
                balance=Balance(0, scale),
                strains=("thermal_strain",),
            )
            return [stated]

        def review(outcome: Outcome) -> Findings:
            derived = {"von_mises": von_mises(context, material, outcome.functions)}
            return Findings(derived=derived, may_hide_error=True)

        def exceeds(ratio: float) -> bool:
            return any_rank(domain.comm, (lam.lowest > ratio * mu.highest).any())

        is_heated = not is_zero_number(self.thermal_strain)
        objective = partial(body.misfits, minimised)
        constrained = Constrained(objective, laws, ("sigma", "u"), has_data=is_heated)
        # The hoop stress is so closely tied to sigma that only their elimination iterates well.
        iterated = None if conserves or is_flat else constrained
        if conserves and exceeds(1.5 * _STIFFEST_IN_ENERGY):
            auxiliary = {"pressure": L2(degree=context.degree)}
            iterated = replace(constrained, objective=with_pressure, auxiliary=auxiliary)
        needs_gauge = lam.low > 10 * mu.high and boundary.is_enclosed()
        unloaded = replace(body, springs=[replace(bed, ambient=0 * f) for bed in springs])
        formulation = Formulation(
            boundary.impose(self.spaces(context.dim)),
            residuals,
            Traits(mu.contrast, length, tightly_coupled=exceeds(100) or not (is_flat or conserves)),
            error,
            conservative=constrained if conserves else None,
            softened=None if conserves else constrained,
            iterated=iterated,
            review=review,
            gauge=partial(body.settle_pressure, minimised) if needs_gauge else None,
            forcing=Forcing(f, scale, partial(residuals, of=unloaded)),
            axisymmetric=coordinates.axisymmetric,
        )
        return free.anchored(formulation, "force" if is_flat else "axial_force")
