"""A guaranteed error bound for diffusion; docs/pdes/poisson.md derives it."""

import numpy as np

from dolfinx_fosls.mesh.resistance import path_resistance
from dolfinx_fosls.mesh.sizes import CellSizes
from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.data.coefficients import Coefficient
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.formulation import Findings, Outcome

# The share of the bound up to which a rough constant for the imbalance does no harm.
_NEGLIGIBLE = 1e-3


def poincare_length(boundary: Boundary) -> float:
    """C with ||v|| <= C ||grad v||, from the bounding box; a mere guess with mixed conditions."""
    sides = np.ptp(boundary.domain.bounding_box, axis=0)
    return float(2 * sides.max() if boundary.neumann else 1 / np.linalg.norm(1 / sides)) / np.pi


def review_diffusion(
    context: Context, boundary: Boundary, a: Coefficient, outcome: Outcome
) -> Findings:
    """Bound the energy error by the flux's misfit and by what it fails to balance."""
    shares, domain, sizes = outcome.shares, context.domain, context.sizes
    assert shares is not None

    def total(values: np.ndarray) -> float:
        return float(domain.comm.allreduce(values.sum()))

    lowest, holds_data = a.lowest, total(shares.field_data) == 0 and not shares.misses_coefficient
    local = sizes.diameter / np.pi * (np.sqrt(shares.oscillation) + np.sqrt(shares.unseen))
    local += _trace_constants(sizes) * np.sqrt(shares.flux_data)
    balanced = np.sqrt(total((np.sqrt(shares.misfit) + local / np.sqrt(lowest)) ** 2))

    means = np.sqrt(shares.imbalance) + np.sqrt(shares.unseen)
    net = means * np.sqrt(sizes.volume)
    # No path from a cell to the Dirichlet boundary resists more than all cells in a row.
    leak = total(net) * np.sqrt(total(sizes.diameter**2 / (sizes.volume * lowest))) / domain.dim
    if not boundary.neumann:
        friedrichs = poincare_length(boundary) / np.sqrt(a.low)
        leak = min(leak, friedrichs * np.sqrt(total(means**2)))
        spread = shares.oscillation + shares.imbalance + shares.unseen
        whole = np.sqrt(total(shares.misfit)) + friedrichs * np.sqrt(total(spread))
        return Findings(min(balanced + leak, whole) if holds_data else None)
    if leak > _NEGLIGIBLE * balanced:
        facets = np.concatenate([condition.on.indices for condition in boundary.dirichlet])
        leak = total(net * np.sqrt(path_resistance(domain, facets, a.lowest)))
    bound = float(balanced + leak) if holds_data else None
    return Findings(bound, may_hide_error=leak > balanced)


def _trace_constants(sizes: CellSizes) -> np.ndarray:
    """C with ||v - its mean on each facet|| <= C ||grad v|| over the boundary of a cell."""
    dim = sizes.dim
    return sizes.diameter * np.sqrt((dim + 1) * (dim / np.pi**2 + 2 / np.pi) / sizes.height)
