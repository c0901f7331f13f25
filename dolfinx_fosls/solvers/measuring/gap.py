"""The error that comes from solving between straight facets in place of a curved shape."""

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.sizes import CellSizes
from dolfinx_fosls.problems.forms.formulation import EnergyError
from dolfinx_fosls.problems.forms.residuals import split_measures
from dolfinx_fosls.problems.spaces import H1
from dolfinx_fosls.solvers.measuring.cell_integrals import CellIntegrals, Integral

_SHARPEST_RESONANCE = 1e3


class GapError:
    """Each owned cell's squared error from its gap; zeros on a polygon. All is collective.

    Stretching the cells onto the true shape would change the gradient in each by its gap over its
    height. That ripple dies out within a cell or two. The volume that is lacking or in excess also
    shifts the loads and the stiffness of the whole, even where the wall bears no energy.

    Args:
        integrals: Of the discretization.
        stated: The error of u; None for a `System`.
    """

    def __init__(self, integrals: CellIntegrals, stated: EnergyError | None) -> None:
        self._discretization = discretization = integrals.discretization
        self._stated, self._gaps = stated, discretization.domain.gaps
        self._inertia: Integral | None = None
        self._on_walls: Integral | None = None
        if self._gaps and stated:
            terms = stated.energy(discretization.views[stated.name])
            # What a wall stores, as under a Robin condition, has no gradient to change.
            on_walls = [t for t in split_measures(terms) if t[1].integral_type() != "cell"]
            self._on_walls = integrals.of_squares(on_walls)
            if stated.pollution and discretization.formulation.traits.oscillatory:
                self._inertia = integrals.of_squares(terms[1:2])

    def squares(self, energy: np.ndarray) -> np.ndarray:
        """Given the energy in each owned cell."""
        if self._gaps is None:
            return np.zeros_like(energy)
        domain, sizes = self._discretization.domain, self._discretization.context.sizes
        within = np.maximum(energy - self._on_walls(), 0) if self._on_walls else energy
        whole = domain.comm.allreduce(energy.sum())
        return gap_squares(domain, sizes, within, whole * self._detuning(whole) ** 2)

    def _detuning(self, energy: float) -> float:
        """How much more a wave changes than the volume does, since the resonances move."""
        if self._inertia is None or self._stated is None:
            return 1.0
        discretization, stated = self._discretization, self._stated
        domain, sharpest = discretization.domain, _SHARPEST_RESONANCE
        is_scalar = isinstance(discretization.formulation.fields[stated.name], H1)
        if is_scalar and discretization.views[stated.name].ufl_shape:
            # A complex wave loses energy, so it only gathers a phase on its way across.
            sharpest = np.ptp(domain.bounding_box, axis=0).max() / stated.reach
        # The two halves of the energy differ by the relative distance from a resonance.
        apart = abs(energy - 2 * domain.comm.allreduce(self._inertia().sum()))
        return max(1.0, min(energy / (apart or 1.0), sharpest))


def gap_squares(domain: Domain, sizes: CellSizes, within: np.ndarray, whole: float) -> np.ndarray:
    """Given the energy within each owned cell, and that which a change of volume shifts."""
    gaps = domain.gaps
    assert gaps is not None
    lacking, volume = domain.comm.allreduce(np.array([gaps.volume.sum(), sizes.volume.sum()]))
    ripple = gaps.distance / sizes.height * gaps.volume / sizes.volume * within
    return ripple + whole * lacking * gaps.volume / volume**2


def system_energy(integrals: CellIntegrals) -> Integral:
    """For want of an energy: the residuals of each field alone, without their data."""
    discretization = integrals.discretization
    terms = [
        expand_derivatives(ufl.derivative(residual.stated, field, field))
        for residual in discretization.residuals
        if residual.kind == "cell"
        for field in discretization.functions.values()
    ]
    return integrals.of_squares([t for t in terms if not isinstance(t, ufl.constantvalue.Zero)])
