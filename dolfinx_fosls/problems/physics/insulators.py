"""Maxwell's equations where c = 0: the weight of Ampere's law, and the gauge."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fosls.problems.data.coefficients import Coefficient, on_cells
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.symbolic import Expr

# Current that leaks then costs about a hundred times the energy of the field that it causes.
_STRICTNESS = 10.0
# The least ratio of a mass term to the curl-curl term of a cell that rounding leaves intact.
_LEAST_MASS = 1e-12
# The most that the gauge may add to the field's own energy, unless rounding needs more.
_MOST_GAUGE = 1e-5
# Below this share of its largest value, c is the fading edge of a conductor.
_FADING = 1e-6


@dataclass(frozen=True)
class Insulators:
    """What stands in for c where it vanishes.

    Attributes:
        c: The coefficient; on each cell, its `lowest` is a typical value.
        weight: Of Ampere's law. In conductors it is c^(-1/2).
        gauge: The weight of a residual u, which is too light to change curl u. It makes u
            orthogonal to all fields without a curl, and so to those around holes too.
        reach: About the most that a current of norm 1 can change u, in the energy norm.
        objection: Why double precision cannot hold these weights, if so.
    """

    c: Coefficient
    weight: Expr
    gauge: Expr
    reach: float
    objection: str | None


def insulators(context: Context, c: Coefficient, mu: Coefficient, length: float) -> Insulators:
    """For c >= 0 that vanishes somewhere. Collective."""
    comm, mesh, sizes = context.domain.comm, context.domain.mesh, context.sizes
    weakest = comm.allreduce(c.highest[c.highest > 0].min(initial=np.inf), MPI.MIN)
    softest = min(1 / (mu.high * length**2), max(weakest, _FADING * c.high))
    floor = _LEAST_MASS / (mu.lowest * sizes.diameter**2)
    # Stricter in iron, where the least stray current closes a large flux.
    wanted = softest / _STRICTNESS * mu.low / mu.highest
    uniform = min(comm.allreduce(floor.max(initial=0), MPI.MAX), _MOST_GAUGE * softest)
    least, gauge = np.maximum(wanted, floor), np.maximum(uniform, floor)

    spoilt, volume = comm.allreduce(
        np.array([sizes.volume[floor > 100 * wanted].sum(), sizes.volume.sum()])
    )
    objection = None
    if spoilt > 0.01 * volume:
        objection = (
            "on cells this small, the contrast of mu, or a c so near to zero, exceeds double "
            "precision, so the error may be larger than it seems; lower the contrast, or set "
            "c = 0 where it is negligible"
        )
    value = ufl.max_value(c.value, 0)
    typical = np.maximum(c.lowest + c.highest, 0) / 2
    return Insulators(
        replace(c, value=value, low=0.0, lowest=typical),
        1 / ufl.sqrt(ufl.max_value(value, on_cells(mesh, least))),
        on_cells(mesh, np.sqrt(gauge * (typical < least))),
        softest**-0.5,
        objection,
    )
