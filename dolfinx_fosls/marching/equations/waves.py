"""`Wave` on prisms: v in P_k and sigma in RT_k, both of degree k and continuous in time."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.marching.equations.base import START, Equation, Figures, Filter
from dolfinx_fosls.marching.prisms.data import least
from dolfinx_fosls.marching.prisms.fields import Jet
from dolfinx_fosls.marching.prisms.places import Places
from dolfinx_fosls.marching.prisms.residuals import Residual, State, Term, Values
from dolfinx_fosls.mesh import Domain


class Waves(Equation):
    """Both residuals have one weight, so the minimum does not depend on it."""

    primal, has_continuous_flux, flux_sign = "v", True, 1.0
    forgets = False

    def __init__(self, problem: Any, domain: Domain, degree: int, duration: float) -> None:
        super().__init__(problem, domain, degree, duration)
        self.f, self.g = self.datum(problem.f, "f"), self.datum(problem.g, "g", (domain.dim,))
        self.v0 = self.at_start(problem.v0, "v0")
        self.sigma0 = self.at_start(problem.sigma0, "sigma0", (domain.dim,))
        self.speed = self.datum(problem.speed, "speed")
        self.coefficients = [self.speed]
        self._first_speed = least(self.speed, self.speed(START))
        self._slowest = self.comm.allreduce(self._first_speed.min(initial=np.inf), MPI.MIN)
        self._crossing = (self.length or self.extent) / self._slowest
        self.detuning = max(1.0, duration * self._slowest / self.extent)

    def first_steps(self) -> int:
        rates = self.on_cells(self._first_speed) / self.sizes.diameter
        mean = self.total(rates)[0] / self.domain.num_cells
        return int(np.clip(np.ceil(self.duration * mean), 16, 4096))

    def pieces(self, errors: np.ndarray, allowed: float) -> np.ndarray:
        """All alike, since a wave stays as lively as it is."""
        return np.full(len(errors), (errors.sum() / allowed) ** (1 / (2 * self.degree + 2)))

    def initial(self) -> tuple[Values, np.ndarray]:
        v0, sigma0, slowness = self.v0(START), self.sigma0(START), 1 / self._first_speed
        v, sigma = self.projection(v0, slowness), self._interpolated_flux()
        misfits = (slowness * (self.u(v) - v0), self.sigma(sigma) - sigma0)
        return {"v": v, "sigma": sigma}, np.sum([self.cells.squares(m)[0] for m in misfits], axis=0)

    def _interpolated_flux(self) -> np.ndarray:
        """Unlike a projection in L2, the interpolant has the right divergence too."""
        field, dim = self.sigma.field, self.domain.dim
        points, centre = field.element.points, 1 / (dim + 1)
        inside = centre + (1 - 1e-12) * (points - centre)
        nodes = Places(self.domain, self.sizes, inside[None], np.ones(len(points)))
        given = np.broadcast_to(self.sigma0.elsewhere(nodes)(START)[0], (dim, *nodes.weights.shape))
        jet = Jet(field, nodes)
        pulled = np.einsum("nba,apn->bpn", np.linalg.inv(np.moveaxis(jet.push, -1, 0)), given)
        local = field.element.interpolation_matrix @ pulled.reshape(points.size, self.sizes.count)
        # The orientations are orthogonal maps, so this is the mean over the cells at a facet.
        shares = np.c_[jet.gather.T @ local.ravel(), (jet.gather**2).sum(axis=0)]
        sums, counts = field.summed(shares).T
        return self.held_at_start(field, (sums / counts)[None])

    def state(self, state: State) -> list[Residual]:
        speed, rate = least(self.speed, state.sample(self.speed)), 1 / state.step
        self._residuals = [
            Residual(1 / speed, [Term(rate, self.u, 1), Term(-(speed**2), self.div)], self.f),
            Residual(1.0, [Term(rate, self.sigma, 1), Term(-1.0, self.grad)], self.g),
        ]
        return self._residuals

    def measure(self, state: State, filtered: Filter) -> Figures:
        cells, step, speed = self.cells, state.step, state.sample(self.speed)

        def squares(*parts: np.ndarray) -> np.ndarray:
            return np.sum([state.mean_squares(cells, part) for part in parts], axis=0)

        first, second = (
            state.split_squares(cells, r.weight * state.misfit(r)) for r in self._residuals
        )
        misfits, on_cells = first + second, self.on_cells(speed)
        held, fed = self.wall_misfits(state)
        held, fed = held / on_cells, fed * on_cells
        functional = (self._crossing * misfits + fed).sum(axis=0)
        parts = (state.jet(self.u) / speed, state.jet(self.sigma))
        size = squares(*parts)
        changes = squares(speed * state.jet(self.div), state.jet(self.grad))
        energy, change = self.total(size, changes)
        slowest = np.pi * self._slowest / self.extent
        frequency = max(np.sqrt(change / (energy or np.inf)), slowest, 1 / self.duration)
        # A residual in space swings with the wave, and one in time with the slab's polynomials.
        reach = np.array([[0.4 / frequency], [step / (2 * self.degree + 1)]])
        # A misfit at a wall sends in energy, for as long as it takes to cancel.
        lasts = np.broadcast_arrays(self.depth / on_cells, min(self.duration, self._crossing) / 2)
        errors = reach**2 * misfits + (held + fed) * lasts
        drifts = self.drifts(state, misfits, parts, changes)
        share = step / self.duration
        return Figures(step * functional, share * size, share * errors, drifts, exposure=share)
