"""What the equations share: fields, walls, initial values and the figures of a slab."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.marching.algebra.matrices import steady_matrix
from dolfinx_fosls.marching.algebra.solver import conjugate_gradients
from dolfinx_fosls.marching.prisms.data import Datum, in_space
from dolfinx_fosls.marching.prisms.fields import Field, Jet
from dolfinx_fosls.marching.prisms.places import Places
from dolfinx_fosls.marching.prisms.residuals import Residual, State, Term, Values
from dolfinx_fosls.marching.prisms.timeline import TimeRule, combined
from dolfinx_fosls.marching.prisms.unseen import Unseen, unseen
from dolfinx_fosls.marching.prisms.walls import Wall
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.sizes import CellSizes
from dolfinx_fosls.problems import H1, Dirichlet, Hdiv, Neumann, System
from dolfinx_fosls.problems.boundary.conditions import Condition, as_conditions, split_boundary
from dolfinx_fosls.problems.data.callables import Shape
from dolfinx_fosls.problems.data.context import Data, positive_number

type Filter = Callable[[Field, Sequence[Residual], np.ndarray], np.ndarray]

START = np.zeros(1)


@dataclass
class Figures:
    """What one slab adds. Arrays end in the owned cells; pairs are due to space and to time.

    Attributes:
        functional: The squared residuals.
        size: The squared norm of the solution.
        errors: The squared errors that stay where and when they arise.
        drifts: By how much the error grows that later slabs inherit.
        lasting: The share of the inherited error that outlasts the slab.
        exposure: The factor with which the square of that error counts during the slab.
        stored: What the slab's end adds to `size`, should it be the last; likewise over all ranks.
    """

    functional: np.ndarray
    size: np.ndarray
    errors: np.ndarray
    drifts: np.ndarray
    lasting: float = 1.0
    exposure: float = 0.0
    stored: float = 0.0


class Equation(ABC):
    """A PDE on the prisms over one mesh. All is collective.

    Attributes:
        forgets: Whether an error in space dies out once its cause is gone.
        coefficients: The data that the matrix depends on.
        detuning: How much more the solution changes than the volume of the domain does.
        depth: On each owned cell, the length over which what its polynomials miss changes.
    """

    primal: ClassVar[str]
    has_continuous_flux: ClassVar[bool]
    flux_sign: ClassVar[float]
    forgets: ClassVar[bool]
    conditions: ClassVar[tuple[type[Condition], ...]] = ()

    def __init__(self, problem: Any, domain: Domain, degree: int, duration: float) -> None:
        self.problem, self.domain, self.degree, self.duration = problem, domain, degree, duration
        self.comm, self.sizes = domain.comm, CellSizes(domain.mesh)
        self.depth = self.sizes.diameter / (np.pi * degree)
        self.extent = float(np.ptp(domain.bounding_box, axis=0).max())
        self.length = None if problem.length is None else positive_number(problem.length, "length")
        self.cells = Places.in_cells(domain, self.sizes, 2 * degree + 1)
        u = Field(self.primal, H1(), domain, degree)
        sigma = Field("sigma", Hdiv(), domain, degree, self.has_continuous_flux)
        self.fields = {u.name: u, sigma.name: sigma}
        self.u, self.grad = Jet(u, self.cells), Jet(u, self.cells, derivative=True)
        self.sigma, self.div = Jet(sigma, self.cells), Jet(sigma, self.cells, derivative=True)
        bcs = None if problem.bcs is None else self._in_space(problem.bcs)
        self.boundary = split_boundary(bcs, domain, domain.facets(), also=self.conditions)
        self.walls = [
            *(Wall(u, self.on(c), c.value, duration) for c in self.boundary.dirichlet),
            *(
                Wall(sigma, self.on(c), c.value, duration, self.flux_sign)
                for c in self.boundary.neumann
            ),
        ]
        self.coefficients: list[Datum] = []
        self.detuning = 1.0
        self._initial: list[Datum] = []
        self._data = [wall.datum for wall in self.walls]

    def _in_space(self, bcs: Any) -> list[Condition]:
        def spatial(selector: Any) -> Any:
            return in_space(selector, self.domain.dim, self.duration)

        result = []
        for condition in as_conditions(bcs, Dirichlet, Neumann, *self.conditions):
            value = condition.value
            if isinstance(value, Mapping) and condition.on is None:
                # Markers among these keys select parts of the boundary.
                value = {spatial(key): entry for key, entry in value.items()}
            result.append(condition.changed(on=spatial(condition.on), value=value))
        return result

    def on(self, condition: Condition) -> Places:
        """Quadrature on a condition's facets."""
        return Places.on_facets(self.domain, self.sizes, 2 * self.degree + 2, condition.on.indices)

    def datum(self, value: Data, name: str, *shapes: Shape, at: Places | None = None) -> Datum:
        """Data that holds during the whole run, by default in the cells."""
        self._data.append(Datum(value, name, at or self.cells, self.duration, *shapes))
        return self._data[-1]

    def at_start(self, value: Data, name: str, *shapes: Shape) -> Datum:
        """Data for time 0, in the cells."""
        self._initial.append(Datum(value, name, self.cells, self.duration, *shapes))
        return self._initial[-1]

    @cached_property
    def rule(self) -> TimeRule:
        """The quadrature in time."""
        return TimeRule(self.degree, closed=any(datum.may_change for datum in self._data))

    def unseen(self, borders: np.ndarray) -> list[Unseen]:
        """What the quadrature misses of each datum on the slabs between these times."""
        found = [unseen(datum, borders, self.rule) for datum in self._data]
        found += [unseen(datum, borders, None) for datum in self._initial]
        return [part for part in found if part and part.by_slab.any()]

    def total(self, *values: np.ndarray) -> np.ndarray:
        """The sum of each array over all ranks."""
        return self.comm.allreduce(np.array([array.sum() for array in values]))

    def is_zero(self, values: np.ndarray) -> bool:
        """On all ranks."""
        return not any_rank(self.comm, values.any())

    def held_at_start(self, field: Field, values: np.ndarray) -> np.ndarray:
        """Write the boundary values of time 0 into one row of coefficients."""
        for wall in self.walls:
            if wall.field is field:
                values[:, wall.dofs] = wall.values_at(START)
        return values

    def projection(self, given: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The primal field that is closest to `given` in a weighted norm, as one row."""
        field, free = self.u.field, self.u.field.free[:, None]
        matrix = steady_matrix([Residual(weight, [Term(1.0, self.u)])], field)
        diagonal = field.summed(matrix.diagonal()[:, None])
        values = self.held_at_start(field, np.zeros((1, field.size)))

        def dot(a: np.ndarray, b: np.ndarray) -> float:
            return float(self.total((a * b)[: field.owned])[0])

        load = field.summed(self.u.tested(weight**2 * (given - self.u(values)))) * free
        allowed = 1e-28 * dot(load / diagonal, load)
        correction, _, _ = conjugate_gradients(
            lambda x: field.summed(matrix @ x) * free,
            lambda r: r / diagonal,
            dot,
            load,
            lambda _: allowed,
        )
        return values + correction.T

    def wall_misfits(self, state: State) -> list[np.ndarray]:
        """For each field, the mean squares of what it misses of its boundary data, as a pair."""
        squares = {field: np.zeros((2, self.sizes.count)) for field in self.fields.values()}
        for wall in self.walls:
            if not wall.is_exact:
                squares[wall.field] += wall.misfits(state)
        return list(squares.values())

    def drifts(
        self, state: State, misfits: np.ndarray, parts: Sequence[np.ndarray], change: np.ndarray
    ) -> np.ndarray:
        """By how much a travelling wave falls out of phase and fades in a slab, as pairs by cell.

        Both grow as the residual times the share of the wave that the polynomials miss.

        Args:
            state: The slab.
            misfits: The mean squares of the residual, as a pair.
            parts: The values of the wave, weighted so that their squares are its energy.
            change: The mean squares of its rate of change.
        """
        degree, top = self.degree, state.rule.modes[[self.degree]]
        highest = np.array([self.cells.squares(combined(top, part)) for part in parts])
        in_space, in_time, curvature, pace = self.total(*misfits, highest, change)
        # The angle of one step for those waves that the residual comes from, not the strongest.
        angle = min(state.step * np.sqrt(in_time / (curvature or np.inf)), 2.0 * degree + 1)
        unresolved = angle**degree / (math.perm(2 * degree, degree) * np.sqrt(2 * degree + 1))
        missed = np.array([np.sqrt(in_space / (pace + in_space or np.inf)), min(unresolved, 1)])
        # In space, the phase errors of the two fields cancel for the most part.
        rates = missed * np.hypot([0.3 / degree, degree + 1], angle / 2)
        sizes = np.sqrt([in_space or np.inf, in_time or np.inf])
        return state.step * (rates / sizes)[:, None] * misfits

    def on_cells(self, values: np.ndarray) -> np.ndarray:
        """The mean of a scalar's samples on each owned cell."""
        return np.broadcast_to(values.mean(axis=(0, 1, 2)), self.sizes.count)

    def problem_size(self, domain: Domain) -> int:
        """The unknowns of one slab on another mesh."""
        spaces = {name: field.kind for name, field in self.fields.items()}
        return self.degree * System(spaces, lambda domain, **_: []).count_dofs(domain, self.degree)

    def pieces(self, errors: np.ndarray, allowed: float) -> np.ndarray:
        """Into how many parts to cut slabs with these squared errors, for the fewest in all."""
        order = 2 * (self.degree + (self.degree > 1))
        shares = errors ** (1 / (order + 1))
        return shares * (shares.sum() / allowed) ** (1 / order)

    @abstractmethod
    def initial(self) -> tuple[Values, np.ndarray]:
        """One row of coefficients a field at time 0, and the squared initial residual by cell."""

    @abstractmethod
    def state(self, state: State) -> list[Residual]:
        """The residuals to minimise on a slab, and on later ones with its step and coefficients."""

    @abstractmethod
    def measure(self, state: State, filtered: Filter) -> Figures:
        """The figures of a slab, with the residuals that were last stated."""

    @abstractmethod
    def first_steps(self) -> int:
        """How many to try first for an accuracy."""
