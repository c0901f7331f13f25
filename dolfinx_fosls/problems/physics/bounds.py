"""A guaranteed error bound for diffusion; docs/pdes/poisson.md derives it."""

from functools import cached_property

import numpy as np

from dolfinx_fosls.mesh.resistance import path_resistance
from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.data.context import is_constant
from dolfinx_fosls.problems.forms.formulation import Findings, Outcome, Shares
from dolfinx_fosls.problems.physics.diffusion import Diffusion

# The share of the bound up to which a rough constant for the imbalance does no harm.
_NEGLIGIBLE = 1e-3


def poincare_length(boundary: Boundary) -> float:
    """C with ||v|| <= C ||grad v||, from the bounding box; a mere guess with mixed conditions."""
    sides = np.ptp(boundary.domain.bounding_box, axis=0)
    is_mixed = boundary.neumann or boundary.impedance
    return float(2 * sides.max() if is_mixed else 1 / np.linalg.norm(1 / sides)) / np.pi


class Bound:
    """The constants of the bound on one mesh. All is collective."""

    def __init__(self, diffusion: Diffusion) -> None:
        self.coordinates, self.boundary = diffusion.coordinates, diffusion.boundary
        self.robin, self.a = diffusion.robin, diffusion.a
        self.anchors = diffusion.anchors

    def review(self, outcome: Outcome) -> Findings:
        """Bound the energy error by the flux's misfit and by what it fails to balance."""
        shares, boundary = outcome.shares, self.boundary
        assert shares is not None
        holds = self._total(shares.field_data) == 0 and self.covers(shares)
        balanced = self._total((np.sqrt(shares.misfit) + self.oscillation(shares)) ** 2) ** 0.5
        if boundary.neumann or boundary.impedance or self.coordinates.axisymmetric:
            leak = self.leak(shares, _NEGLIGIBLE * balanced)
            return Findings(balanced + leak if holds else None, may_hide_error=leak > balanced)
        friedrichs = poincare_length(boundary) / self.a.low**0.5
        leak = friedrichs * self._total(_means(shares) ** 2) ** 0.5
        leak = min(leak, self.leak(shares, np.inf))
        spread = shares.oscillation + shares.imbalance + shares.unseen
        whole = self._total(shares.misfit) ** 0.5 + friedrichs * self._total(spread) ** 0.5
        return Findings(min(balanced + leak, whole) if holds else None)

    def covers(self, shares: Shares) -> bool:
        """Whether `oscillation` and `leak` bound all but the misfit and the Dirichlet data."""
        # A constant flux on a facet has the data's mean, but not its mean weighted by the radius.
        loses_inflow = (
            self.coordinates.axisymmetric
            and self.coordinates.context.degree == 1
            and not all(is_constant(condition.value) for condition in self.boundary.neumann)
        )
        return not (shares.misses_coefficient or self.a.fades or loses_inflow)

    def oscillation(self, shares: Shares) -> np.ndarray:
        """The most that data with mean zero on each owned cell and facet adds to the error."""
        sizes = self.coordinates.context.sizes
        local = sizes.diameter / np.pi * (np.sqrt(shares.oscillation) + np.sqrt(shares.unseen))
        local += np.sqrt((sizes.dim + 1) * self._trace / sizes.height * shares.flux_data)
        return local / np.sqrt(self.a.lowest)

    def leak(self, shares: Shares, negligible: float) -> float:
        """The most that the cells' net imbalance adds; bounded roughly if `negligible`."""
        sizes, domain = self.coordinates.context.sizes, self.boundary.domain
        density = self.coordinates.cell_densities().mean(axis=1)
        net, conductivity = _means(shares) * np.sqrt(density * sizes.volume), self._conductivity
        facets, contact = self._exits
        # No path from a cell to the boundary resists more than all cells and exits in a row.
        row = self._total(sizes.diameter**2 / (sizes.volume * conductivity)) / domain.dim**2
        leak = self._total(net) * (row + self._total(contact)) ** 0.5
        if leak <= negligible:
            return leak
        return self._total(net * np.sqrt(path_resistance(domain, facets, conductivity, contact)))

    @cached_property
    def _trace(self) -> np.ndarray:
        """Over its height, C^2 with ||v - its mean on the cell|| <= C ||grad v|| on a facet."""
        sizes = self.coordinates.context.sizes
        dim = sizes.dim + self.coordinates.axisymmetric
        return sizes.diameter**2 * (dim / np.pi**2 + 2 / np.pi)

    @cached_property
    def _conductivity(self) -> np.ndarray:
        """With which a cell resists on a path at least as much as it truly does."""
        if not self.coordinates.axisymmetric:
            return self.a.lowest
        # By the weighted trace inequality, from one facet off the axis to the cell and to another.
        corners = np.sort(self.coordinates.cell_densities(), axis=1)
        on_axis = corners[:, 1] <= 1e-9 * corners[:, 2]
        facet = (corners[:, 0] + np.where(on_axis, corners[:, 2], corners[:, 1])) / 2
        return self.a.lowest * facet * self.coordinates.context.sizes.height**2 / (8 * self._trace)

    @cached_property
    def _exits(self) -> tuple[np.ndarray, np.ndarray]:
        """The facets on which the energy norm holds a function, and their resistances."""
        facets = [self.anchors, *(condition.on.indices for condition in self.boundary.dirichlet)]
        contact = [np.zeros(len(part)) for part in facets]
        for robin in self.robin:
            areas = robin.sides.areas
            if self.coordinates.axisymmetric:
                areas = areas * 2 * np.pi * robin.sides.corners[..., 0].mean(axis=1)
            facets.append(robin.sides.facets)
            contact.append(1 / (robin.lowest * areas))
        return np.concatenate(facets), np.concatenate(contact)

    def _total(self, values: np.ndarray) -> float:
        return float(self.boundary.domain.comm.allreduce(values.sum()))


def _means(shares: Shares) -> np.ndarray:
    return np.sqrt(shares.imbalance) + np.sqrt(shares.unseen)
