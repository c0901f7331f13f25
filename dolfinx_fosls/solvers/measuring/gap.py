"""The error that comes from solving between straight facets in place of a curved shape."""

import numpy as np

from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import EnergyError

# Both are fitted to exact solutions on discs, balls and rings; tests/verify/test_curved.py
# compares with those.
_RIPPLE, _SHIFT = 1.0, 1.0


def gap_squares(
    discretization: Discretization, stated: EnergyError, energy: np.ndarray
) -> np.ndarray:
    """Each owned cell's squared error from its gap, given the cells' energies. Collective.

    Stretching the cells onto the true shape would change the gradient in each by its gap over
    its height. That ripple dies out within a cell or two. The volume that is lacking or in excess
    also shifts the loads and the stiffness of the whole, even where the wall bears no energy.
    """
    context = discretization.context
    gaps, sizes, comm = context.domain.gaps, context.sizes, context.domain.comm
    if gaps is None:
        return np.zeros_like(energy)
    ripple = gaps.distance / sizes.height * gaps.volume / sizes.volume * energy
    sums = np.array([energy.sum(), gaps.volume.sum(), sizes.volume.sum()])
    whole, lacking, volume = comm.allreduce(sums)
    return _RIPPLE * ripple + _SHIFT * whole * lacking * gaps.volume / volume**2
