"""Robin conditions, which tie the flux to u and so are residuals on the boundary."""

from dataclasses import dataclass

import numpy as np
import ufl

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.problems.boundary.conditions import Boundary, Robin
from dolfinx_fosls.problems.data.callables import Shape
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.physics.sides import Wall


@dataclass(frozen=True)
class Impedance:
    """One `Robin` condition on a mesh.

    Attributes:
        sides: Where it holds.
        h: The transfer coefficient.
        ambient: The value of u at which nothing flows.
        lowest: The least h on each of the sides.
        density: The weight of all integrals.
    """

    sides: Wall
    h: Expr
    ambient: Expr
    lowest: np.ndarray
    density: Expr

    def outflow(self, u: Expr) -> Expr:
        """What sigma . n should be."""
        return self.h * (self.ambient - u)

    def residual(self, u: Expr, normal_flux: Expr) -> Term:
        """With the weight h^(-1/2), at which it adds up with the misfit to the energy error."""
        weight = ufl.sqrt(self.density / self.h)
        return weight * (normal_flux - self.outflow(u)), self.sides.measure

    def energy(self, u: Expr) -> Term:
        """Its part of the energy norm."""
        return ufl.sqrt(self.density * self.h) * u, self.sides.measure


def impedances(
    context: Context, boundary: Boundary, shape: Shape = (), density: Expr = 1
) -> list[Impedance]:
    """The boundary's Robin conditions, for a u of that `shape`. Collective."""
    result = []
    for condition in boundary.impedance:
        assert isinstance(condition, Robin)
        facets = condition.on.indices
        h = context.facet_data(condition.h, "the Robin coefficient h", facets)
        ambient = context.facet_data(condition.value, "the Robin ambient value", facets, shape)
        sides = Wall(context, facets)
        samples = sides.values(h)
        if any_rank(context.domain.comm, not ((samples > 0) & np.isfinite(samples)).all()):
            raise InputError(
                "the Robin coefficient h must be positive and finite; where it is zero, give no "
                "condition"
            )
        result.append(Impedance(sides, h, ambient, samples.min(axis=1), density))
    return result


def film_resistance(context: Context, boundary: Boundary, robin: list[Impedance]) -> float:
    """The mean of u for a unit source, were Robin facets all that holds it. Collective."""
    if not robin or any(condition.on.directions is None for condition in boundary.dirichlet):
        return 0.0
    conductance = sum(part.lowest @ part.sides.areas for part in robin)
    sums = np.array([context.sizes.volume.sum(), conductance])
    return float(np.divide(*boundary.domain.comm.allreduce(sums)))
