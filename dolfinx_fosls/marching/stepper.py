"""One slab after another on one mesh."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import SolverError, warn
from dolfinx_fosls.marching.algebra.choice import methods_by_cost
from dolfinx_fosls.marching.algebra.matrices import SlabMatrix
from dolfinx_fosls.marching.algebra.solver import SlabSolver
from dolfinx_fosls.marching.prisms.residuals import Clock, Residual, State, Values
from dolfinx_fosls.marching.record import Record

# The algebraic errors of all slabs together may be this share of the estimate.
_ALGEBRAIC_TOL = 1e-2
# How many step sizes keep their solvers while they are not in use.
_WAITING = 2


class Stepper:
    """Fills a `Record`. All is collective, and `close` must end it.

    Attributes:
        method: The solver of the last slab.
    """

    def __init__(self, record: Record, solver: str, keep: int, timings: dict[str, float]) -> None:
        self.record, self.equation, self.timings = record, record.equation, timings
        self._requested, self._keep = solver, keep
        self.method: str | None = None
        self._fields = self.equation.fields
        self._clock = Clock(self._fields.values(), self.equation.rule)
        # Steps within a factor of about 1.4 share a preconditioner.
        steps = np.diff(record.times)
        self._classes = np.rint(2 * np.log2(steps / steps[0])).astype(int).tolist()
        self._remaining = Counter(self._classes[len(record.rows) :])
        self._solvers: dict[int, tuple[SlabSolver, float, list[np.ndarray]]] = {}
        self._stated: tuple[float, list[np.ndarray]] = (0.0, [])
        self._residuals: list[Residual] = []

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[stage] = self.timings.get(stage, 0.0) + time.perf_counter() - start

    def advance(self) -> None:
        """Solve the next slab."""
        record, equation, index = self.record, self.equation, len(self.record.rows)
        state = State(self._clock, *record.times[index : index + 2])
        with self._timed("assemble"):
            earlier, initial = (record.kept[index - 1], None) if index else equation.initial()
            solver = self._solver(state, self._classes[index])
            values = self._continued(earlier, state)
            state.move_to(values)
            functional, load = state.descent(self._residuals, self._fields)
        with self._timed("solve"):
            correction, iterations = self._solve(solver, load, equation.comm.allreduce(functional))
            for field, rows in solver.matrix.rows.items():
                values[field.name][field.unknown] += correction[rows].T
        with self._timed("estimate"):
            state.move_to(values)
            figures = equation.measure(state, solver.filtered)
            if initial is not None:
                figures.functional += initial
                figures.errors[0] += initial * (0.5 if equation.forgets else figures.exposure)
            record.add(values, figures, iterations, self._keep)
        self._remaining[self._classes[index]] -= 1
        self.method = solver.method

    def _continued(self, earlier: Values, state: State) -> Values:
        """The last values held constant, except where the conditions change them."""
        values = {
            name: np.repeat(earlier[name][-1:], len(field.nodes), axis=0)
            for name, field in self._fields.items()
        }
        for wall in self.equation.walls:
            wall.impose(state, values[wall.field.name])
        return values

    def _differs(self, step: float, samples: list[np.ndarray], state: State) -> bool:
        """Whether the matrix for this step and these coefficients is another than the slab's."""
        if abs(step - state.step) > 8 * np.spacing(state.end):
            return True
        changing = zip(self.equation.coefficients, samples, strict=True)
        pairs = [(state.sample(datum), old) for datum, old in changing if datum.may_change]
        return bool(pairs) and any_rank(
            self.equation.comm, not all(np.array_equal(*pair) for pair in pairs)
        )

    def _solver(self, state: State, kind: int) -> SlabSolver:
        """State the slab's residuals, and find or make the solver for them."""
        now = (state.step, [state.sample(datum) for datum in self.equation.coefficients])
        if self._differs(*self._stated, state):
            self._residuals, self._stated = self.equation.state(state), now
        known = self._solvers.pop(kind, None)
        for position, other in enumerate(reversed(list(self._solvers))):
            if position >= _WAITING or not self._remaining[other]:
                self._solvers.pop(other)[0].destroy()
        if known:
            self._solvers[kind] = known
            if not self._differs(*known[1:], state):
                return known[0]
        matrix = SlabMatrix(self._residuals, self._fields, self._clock)
        if known:
            (solver := known[0]).change_to(matrix)
        else:
            solver = SlabSolver(self._methods(self._remaining[kind])[0], matrix)
        self._solvers[kind] = (solver, *now)
        return solver

    def _methods(self, slabs: int) -> list[str]:
        if self._requested != "auto":
            return [self._requested]
        return methods_by_cost(list(self._fields.values()), slabs)

    def _solve(
        self, solver: SlabSolver, load: np.ndarray, functional: float
    ) -> tuple[np.ndarray, int]:
        share = _ALGEBRAIC_TOL**2 / len(self._classes)
        try:
            return solver.solve(load, functional, share)
        except SolverError as error:
            if solver.method == "direct" or "direct" not in self._methods(1):
                raise
            warn(f"{error}; using the direct solver instead")
        solver.destroy()
        solver.method = self._requested = "direct"
        return solver.solve(load, functional, share)

    def close(self) -> None:
        """Free all factors and preconditioners."""
        while self._solvers:
            self._solvers.popitem()[1][0].destroy()
