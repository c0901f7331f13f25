"""What makes a discretization hard for an iteration or for double precision."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.mesh.connectivity import is_simple_patch
from dolfinx_fosls.problems.boundary.conditions import locate
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.spaces import VectorSpace

# By how much the preconditioner may underrate a field without a potential.
_HARMONIC_SLOWNESS = 1e3
# The normal equations add (length / h)^2 times a residual's weight to terms of order 1.
_FINEST_FOR_NORMAL_EQUATIONS = 1e6


class Difficulty:
    """Figures from the geometry and the problem's traits, each on first use. All collective."""

    def __init__(self, discretization: Discretization) -> None:
        self.discretization, self.domain = discretization, discretization.domain
        self.traits, self.dim = discretization.formulation.traits, self.domain.dim

    @cached_property
    def has_harmonic_fields(self) -> bool:
        """Whether H(div) or H(curl) has fields with no derivative and no potential.

        Holes bring them, and so does an essential condition on several parts or on a ring. A cut
        brings fields whose potentials jump.
        """
        if self.discretization.is_cut:
            return True
        domain, boundary = self.domain, self.domain.facets()
        fields = self.discretization.formulation.fields.values()
        vector_fields = [field for field in fields if isinstance(field, VectorSpace)]
        patches = [
            np.concatenate([c.on.indices for c in locate(field.bcs, domain, boundary)])
            for field in vector_fields
            if field.bcs
        ]
        return bool(vector_fields) and not all(
            is_simple_patch(domain, facets) for facets in [boundary, *patches]
        )

    @property
    def _sides(self) -> np.ndarray:
        """Of the bounding box, with time as a length."""
        return np.ptp(self.domain.bounding_box, axis=0) * self.discretization.context.sizes.stretch

    @cached_property
    def slenderness(self) -> float:
        """How much longer than thick the domain or a cell is; 1 for compact shapes."""
        sizes, comm = self.discretization.context.sizes, self.domain.comm
        volume, sides = comm.allreduce(sizes.volume.sum()) * sizes.stretch.prod(), self._sides
        thinness = (sides.max() ** self.dim / volume) ** (1 / (self.dim - 1))
        stretch = comm.allreduce((sizes.diameter / sizes.height).max(initial=0), op=MPI.MAX)
        return float(max(1.0, max(thinness, sides.max() / sides.min()) / 2, stretch / 8))

    @cached_property
    def fineness(self) -> float:
        """The length in the weights over the least height of a cell."""
        heights = self.discretization.context.sizes.height
        least = self.domain.comm.allreduce(heights.min(initial=np.inf), op=MPI.MIN)
        return float((self.traits.length or self._sides.max()) / least)

    @property
    def spread(self) -> float:
        """By how much contrast and shape worsen the condition of even Galerkin's matrix."""
        return self.traits.contrast * self.slenderness**2

    @property
    def slowness(self) -> float:
        """By how much the block preconditioner may underrate the energy of an error."""
        harmonic = _HARMONIC_SLOWNESS if self.has_harmonic_fields else 1.0
        return self.spread * harmonic

    @property
    def exceeds_normal_equations(self) -> bool:
        """Whether rounding in their matrix would swallow the lighter residuals."""
        ratio = self.fineness * np.sqrt(self.traits.contrast) * self.discretization.degree**2
        return bool(ratio > _FINEST_FOR_NORMAL_EQUATIONS)
