"""Boundary conditions that fix coefficients: Dirichlet's at nodes, Neumann's by projection."""

import numpy as np

from dolfinx_fosls.marching.prisms.data import Datum, NormalFlux
from dolfinx_fosls.marching.prisms.fields import Field, Jet
from dolfinx_fosls.marching.prisms.places import Places
from dolfinx_fosls.marching.prisms.residuals import State
from dolfinx_fosls.marching.prisms.timeline import combined, instants, orthonormal
from dolfinx_fosls.problems.data.context import Data, is_constant, is_zero_number
from dolfinx_fosls.problems.spaces import H1


class Wall:
    """Holds `sign` times a field's trace at `value` on some facets. All is collective.

    Attributes:
        is_exact: Whether the space holds the value for sure.
    """

    def __init__(
        self, field: Field, places: Places, value: Data, duration: float, sign: float = 1.0
    ) -> None:
        self.field, self.places, self.sign = field, places, sign
        self._is_zero, self.is_exact = is_zero_number(value), is_constant(value)
        closures = np.array(field.element.entity_closure_dofs[field.domain.dim - 1])
        self._trace = self._fitted = Jet(field, places)
        if isinstance(field.kind, H1):
            points, ones = field.element.points[closures], np.ones(closures.shape[1])
            nodes = Places(field.domain, places.sizes, points, ones, places.facets)
            self._fitted = Jet(field, nodes)
            self.datum, self._given = (
                Datum(value, "the Dirichlet value", at, duration) for at in (places, nodes)
            )
        else:
            self.datum = self._given = NormalFlux(value, places, duration)
        dofs = field.space.dofmap.list[places.cells[:, None], closures[places.sides]]
        marks = np.zeros((field.size, 1))
        marks[dofs] = 1
        self.dofs = np.flatnonzero(field.summed(marks))
        # In both cases the basis is orthogonal at the points, so its matrix equals its row sums.
        self._masses = self._moments(self._fitted(np.ones((1, field.size))))
        field.free[self.dofs] = False
        assert places.facets is not None
        field.facets = np.union1d(field.facets, places.facets)

    def _moments(self, values: np.ndarray) -> np.ndarray:
        return self.field.summed(self._fitted.tested(values))[self.dofs].T

    def values_at(self, times: np.ndarray) -> np.ndarray:
        """The held coefficients: (time, degree of freedom)."""
        return self._fit(self._given(times))

    def _fit(self, samples: np.ndarray) -> np.ndarray:
        return self.sign * self._moments(samples) / self._masses

    def impose(self, state: State, values: np.ndarray) -> None:
        """Write the held coefficients of a slab."""
        field, rule = self.field, state.rule
        if self._is_zero:
            values[field.unknown, self.dofs] = 0
        elif field.continuous:
            times = instants(state.start, state.end, field.nodes[1:])
            values[1:, self.dofs] = self._fit(_repeated(self._given(times), len(times)))
        else:
            # Projecting in time too keeps the heat that enters in each slab.
            projection = orthonormal(field.nodes, rule.degree) @ rule.modes[: rule.degree]
            samples = _repeated(state.sample(self.datum), len(state.times))
            values[:, self.dofs] = self._fit(combined(projection, samples))

    def misfits(self, state: State) -> np.ndarray:
        """By owned cell, the mean squares of what the polynomials in space and in time miss."""
        fitted = np.zeros((len(state.times), self.field.size))
        fitted[:, self.dofs] = self._fit(_repeated(state.sample(self._given), len(state.times)))
        trace = self._trace(fitted)
        parts = (self.sign * trace - state.sample(self.datum), trace - state.jet(self._trace))
        return np.array([state.mean_squares(self.places, part) for part in parts])


def _repeated(samples: np.ndarray, count: int) -> np.ndarray:
    """With all times, since ranks may differ in whether their data changes."""
    return np.broadcast_to(samples, (count, *samples.shape[1:]))
