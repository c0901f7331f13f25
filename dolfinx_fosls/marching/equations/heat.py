"""`Parabolic` on prisms: u in P_k and continuous in time, sigma in RT_k and of degree k - 1."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.marching.equations.base import START, Equation, Figures, Filter
from dolfinx_fosls.marching.prisms.data import least
from dolfinx_fosls.marching.prisms.fields import Jet
from dolfinx_fosls.marching.prisms.places import Places, power, scaled
from dolfinx_fosls.marching.prisms.residuals import Residual, State, Term, Values
from dolfinx_fosls.marching.prisms.timeline import combined
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems import Robin

# The most that the balance may outweigh the flux on a cell, before rounding hides the flux.
_HEAVIEST = 1e12


class Heat(Equation):
    """The balance has the weight of the slab's own time, step / capacity.

    It varies with the capacity, which makes the heat balance one of the normal equations.
    """

    primal, has_continuous_flux, flux_sign, conditions = "u", False, -1.0, (Robin,)
    forgets = True

    def __init__(self, problem: Any, domain: Domain, degree: int, duration: float) -> None:
        super().__init__(problem, domain, degree, duration)
        dim = domain.dim
        # With more steps in its weight, the balance lags less at degree 1, but couples the fields.
        self._steps_in_weight = 2 if degree == 1 else 1
        self.f, self.u0 = self.datum(problem.f, "f"), self.at_start(problem.u0, "u0")
        self.a = self.datum(problem.a, "a", (), (dim, dim))
        self.b, self.c = self.datum(problem.b, "b", (dim,)), self.datum(problem.c, "c")
        self.capacity = self.datum(problem.capacity, "capacity")
        self.films = []
        for condition in self.boundary.impedance:
            assert isinstance(condition, Robin)
            places = self.on(condition)
            h = self.datum(condition.h, "the Robin coefficient h", at=places)
            ambient = self.datum(condition.value, "the Robin ambient value", at=places)
            u, outflow = (Jet(field, places) for field in self.fields.values())
            self.films.append((h, ambient, u, outflow))
        self.coefficients = [self.a, self.b, self.c, self.capacity, *(h for h, *_ in self.films)]
        self._rim = Places.on_facets(domain, self.sizes, 1, domain.facets())
        self._neumann = [
            (wall.datum, Jet(self.u.field, wall.places))
            for wall in self.walls
            if wall.field is self.sigma.field and wall.datum.may_change
        ]

    def first_steps(self) -> int:
        return 16

    def initial(self) -> tuple[Values, np.ndarray]:
        u0 = self.u0(START)
        store = np.sqrt(least(self.capacity, self.capacity(START)))
        values = {"u": self.projection(u0, store), "sigma": np.zeros((1, self.sigma.field.size))}
        return values, self.cells.squares(store * (self.u(values["u"]) - u0))[0]

    def state(self, state: State) -> list[Residual]:
        a, b, c, capacity = map(state.sample, (self.a, self.b, self.c, self.capacity))
        lowest, step = least(self.a, a), state.step
        least(self.c, c, may_vanish=True)
        least(self.capacity, capacity)
        if self.length is None:
            floor = lowest / (_HEAVIEST * self.sizes.height**2)
            weight = (capacity / (self._steps_in_weight * step) + c + floor) ** -0.5
        else:
            weight = self.length / self.comm.allreduce(lowest.min(initial=np.inf), MPI.MIN) ** 0.5
        terms = [Term(capacity / step, self.u, 1), Term(1.0, self.div)]
        self._moves, self._reacts = not self.is_zero(b), not self.is_zero(c)
        terms += [Term(b[:, None], self.grad)] * self._moves + [Term(c, self.u)] * self._reacts
        self._balance = Residual(weight, terms, self.f)
        self._flux = Residual(power(a, -0.5), [Term(1.0, self.sigma), Term(a, self.grad)])
        self._robin = []
        self._energy = [Residual(power(a, 0.5), [Term(1.0, self.grad)])]
        self._energy += [Residual(np.sqrt(c), [Term(1.0, self.u)])] * self._reacts
        for datum, ambient, u, outflow in self.films:
            h = least(datum, state.sample(datum))
            self._robin.append(Residual(np.sqrt(h), [Term(1.0, u), Term(-1 / h, outflow)], ambient))
            self._energy.append(Residual(np.sqrt(h), [Term(1.0, u)]))
        # What is left of a polynomial in time swings at about this rate.
        inertia = np.sqrt(capacity * (2 * self.degree + 1) / step)
        self._response = [*self._energy, Residual(inertia, [Term(1.0, self.u)])]
        self._rate_cells(lowest, b, c, capacity, inertia)
        return [self._balance, self._flux, *self._robin]

    def _rate_cells(
        self, a: np.ndarray, b: np.ndarray, c: np.ndarray, store: np.ndarray, inertia: np.ndarray
    ) -> None:
        """How much error the residuals cause that change their sign within each cell or slab."""
        velocity = np.broadcast_to(b.mean(axis=(0, 2)), (self.domain.dim, self.sizes.count))
        speed = np.linalg.norm(b, axis=1, keepdims=True)
        a, speed, c, store = map(self.on_cells, (a, speed, c, store))
        depth, rest = self.depth, c + store / self.duration
        self._swept = speed**2 / (speed**2 + (a / depth + rest * depth) ** 2)
        at_end = self._swept * store / self.duration / ((speed / depth) ** 2 + rest**2)
        self._reach = 1 / (a / depth**2 + speed**2 / a + rest) + at_end
        skin = np.sqrt(a) * self.on_cells(inertia) + a / self.extent
        self._conductances = np.array([a / depth, skin])
        rim = self._rim
        outflow = np.maximum((velocity[:, rim.cells] * rim.normals).sum(axis=0), 0) * rim.weights
        self._flushing = np.divide(*self.total(outflow, store * self.sizes.volume))

    def measure(self, state: State, filtered: Filter) -> Figures:
        cells, step = self.cells, state.step
        imbalance = state.misfit(self._balance)
        misfits = sum(
            state.split_squares(r.places, scaled(r.weight, state.misfit(r)))
            for r in (self._flux, *self._robin)
        )
        assert isinstance(misfits, np.ndarray)
        held, fed = self.wall_misfits(state)
        held, fed = held * self._conductances, fed / self._conductances
        functional = state.mean_squares(cells, self._balance.weight * imbalance)
        functional += (misfits + fed).sum(axis=0)
        size = sum(
            state.mean_squares(r.places, scaled(r.weight, state.misfit(r))) for r in self._energy
        )
        assert isinstance(size, np.ndarray)
        imbalances = state.split_squares(cells, imbalance)
        in_space = misfits[0] + self._reach * imbalances[0] + held[0] + fed[0]
        in_time = self._error_in_time(state, imbalance, filtered) + held[1]
        if self.degree == 1:
            # Here the minimum lags behind by a fixed share of the step.
            in_time += misfits[1] / (12 * self._steps_in_weight**2)
        capacity = state.sample(self.capacity)
        at_end = np.sqrt(capacity[-1:]) * self.u(state.values["u"][-1:])
        stored, energy = self.total(cells.squares(at_end), size)
        errors = step * np.array([in_space, in_time])
        figures = Figures(step * functional, step * size, errors, 0 * errors, stored=stored)
        if self._moves:
            carried = scaled(state.sample(self.b)[:, None], state.jet(self.grad)) / capacity**0.5
            lost = self._swept * imbalances / self.on_cells(capacity)
            stores = [np.sqrt(capacity) * state.jet(self.u)]
            figures.drifts = self.drifts(state, lost, stores, state.mean_squares(cells, carried))
            figures.exposure = step * energy / (stored or np.inf)
            figures.lasting = np.exp(-step * self._flushing - figures.exposure)
        return figures

    def _error_in_time(self, state: State, imbalance: np.ndarray, filtered: Filter) -> np.ndarray:
        """The response to that part of u's weak residual which no polynomial in time balances."""
        field, highest = self.u.field, state.rule.modes[self.degree :]

        def tested(jet: Jet, values: np.ndarray) -> np.ndarray:
            values = np.broadcast_to(values, (len(state.times), *values.shape[1:]))
            return jet.tested(combined(highest, values))

        load = tested(self.u, imbalance)
        load += tested(self.grad, scaled(state.sample(self.a), state.jet(self.grad)))
        for h, ambient, u, _ in self.films:
            load += tested(u, state.sample(h) * (state.jet(u) - state.sample(ambient)))
        for inflow, u in self._neumann:
            load -= tested(u, state.sample(inflow))
        error = filtered(field, self._response, field.summed(load) * field.free[:, None]).T
        squares = np.zeros(self.sizes.count)
        for part in self._energy:
            values = scaled(np.asarray(part.weight)[:1], part.terms[0].jet(error))
            squares += part.places.by_cell(part.places.squares(values).sum(axis=0))
        return squares
