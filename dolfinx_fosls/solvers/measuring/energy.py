"""The error of u in the energy norm; docs/error.md explains each of its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_fosls.problems.data.probing import Probe
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import EnergyError, Shares
from dolfinx_fosls.problems.physics.axisymmetry import Coordinates
from dolfinx_fosls.problems.spaces import H1, Hdiv
from dolfinx_fosls.solvers.measuring.boundary_data import data_misfits
from dolfinx_fosls.solvers.measuring.cell_integrals import CellIntegrals
from dolfinx_fosls.solvers.measuring.gap import GapError
from dolfinx_fosls.solvers.measuring.gradients import gradient_error
from dolfinx_fosls.solvers.measuring.net_heat import uniform_share

_ROUNDING = (1e3 * np.finfo(float).eps) ** 2
_ITERATION_NOISE = 1e-20
# The multiplier of a weak form is the drift times this; it also holds the flux's own error.
_MULTIPLIER_OVER_DRIFT = 2.0


@dataclass(frozen=True)
class ErrorFigure:
    """The error of u.

    Attributes:
        squares: Each owned cell's share of `relative`, squared.
        relative: The error over the norm of u.
        absolute: The error.
        size: The norm of the computed u.
        drift: The part of the error that comes from waves running out of phase.
        imbalance: What the cells' net imbalance adds to the functional.
        shares: The parts that a guaranteed bound needs.
        unseen: What the squared estimate lacks on each owned cell, if that matters.
        unresolved: The names of the data that the mesh misses so much that it rules the error.
    """

    squares: np.ndarray
    relative: float
    absolute: float
    size: float
    drift: float
    imbalance: float
    shares: Shares
    unseen: np.ndarray | None
    unresolved: list[str]


class ErrorMeter:
    """Measures the error of a discretization's current functions. All is collective."""

    def __init__(
        self,
        discretization: Discretization,
        integrals: CellIntegrals,
        unknowns: Mapping[str, fem.Function],
    ) -> None:
        assert discretization.formulation.error is not None
        self.comm, self.integrals = discretization.domain.comm, integrals
        stated = discretization.formulation.error(**discretization.views)
        self.parts = [_Part(discretization, integrals, part) for part in stated]
        self._noise = max(_ROUNDING, _ITERATION_NOISE / discretization.formulation.traits.contrast)
        self.main = main = stated[0]
        self._gap = GapError(integrals, main)
        multiplier = unknowns.get(main.pollution or "")
        self._drift = integrals.of_squares([] if multiplier is None else main.energy(multiplier))

    def distance(self, field: fem.Function) -> float:
        """The energy norm of u less another field on the same mesh."""
        difference = self.integrals.discretization.views[self.main.name] - field
        return float(
            np.sqrt(self._total(self.integrals.of_squares(self.main.energy(difference))()))
        )

    def measure(self, residuals: np.ndarray, probes: Mapping[str, Probe]) -> ErrorFigure:
        """Given the squares (residual, cell), from which rounding noise is cleared in place."""
        total, energy = self._total, self.parts[0].energy()
        shares = [part.shares(residuals, probes) for part in self.parts]
        pairs = list(zip(self.parts, shares, strict=True))
        size, seen, missed = total(energy), np.zeros_like(energy), np.zeros_like(energy)
        for part, own in pairs:
            known, unknown, factor = part.squares(own), part.local * own.unseen, 1.0
            if part is not self.parts[0]:
                # It counts as the same share of u that it is of its own field, at most.
                whole = total(known + unknown + part.energy()) or 1.0
                factor = min(part.stated.importance, (size + total(seen + missed)) / whole)
            seen, missed = seen + factor * known, missed + factor * unknown
        gap = self._gap.squares(energy)
        seen = seen + gap
        local = total(seen + missed)
        drift = total(self._drift()) / _MULTIPLIER_OVER_DRIFT**2
        # Where the drift shows is not where it arises, which is wherever the local error is.
        squares: Any = (seen + missed) * (1 + drift / local if local else 1)
        if size + local <= self._noise * total(self.parts[0].magnitude()):
            squares = np.zeros_like(squares)  # u is constant, so its energy is noise as well.
        squares /= size + local + drift or 1.0

        sources = {
            name for part in self.parts for name in part.stated.sources + part.stated.strains
        }
        others = {
            name: self._missed_share(probe, energy / (size or 1.0))
            for name, probe in probes.items()
            if name not in sources
        }
        misses_coefficient = any(
            total(others[name]) for name in others if not probes[name].on_facets
        )
        rest = total(squares)
        unresolved = [name for name, share in others.items() if total(share) > max(rest, 1e-4)]
        if total(missed) > max(total(seen), 1e-4 * size):
            unresolved += sorted(sources & set(probes))
        squares = sum(others.values(), squares)
        squares /= max(1.0, total(squares))
        unseen: Any = sum((part.weight**2 * own.unseen for part, own in pairs), gap)
        unseen = unseen + sum(others.values()) * (size or np.finfo(float).max ** 0.5)
        return ErrorFigure(
            squares,
            total(squares) ** 0.5,
            (local + drift) ** 0.5,
            size**0.5,
            drift**0.5,
            total(sum(part.weight**2 * own.imbalance for part, own in pairs)),
            replace(shares[0], misses_coefficient=misses_coefficient),
            unseen if total(unseen) > 0.25 * total(residuals) else None,
            unresolved,
        )

    def _missed_share(self, probe: Probe, energy_share: np.ndarray) -> np.ndarray:
        """Of a coefficient or of boundary data, in the cells where the mesh misrepresents it."""
        with np.errstate(invalid="ignore", divide="ignore"):
            share = np.minimum(np.nan_to_num(probe.unseen / probe.size), 1.0)
        if probe.on_facets:
            return (share > 0.5) * share * probe.size / (self._total(probe.size) or 1.0)
        # A cell that an interface cuts loses about its own energy; an unknown layer, far more.
        share = np.maximum(share, np.minimum(probe.distortion, np.inf if probe.is_foreign else 2))
        return (share > 0.01) * share * energy_share

    def _total(self, values: Any) -> float:
        return float(self.comm.allreduce(np.sum(values)))


class _Part:
    """The integrals of one `EnergyError`.

    Attributes:
        energy: Of the field.
        local: On each cell, the factor by which a source with mean zero there moves u, squared.
        weight: The factor of a source in the functional.
    """

    def __init__(
        self, discretization: Discretization, integrals: CellIntegrals, stated: EnergyError
    ) -> None:
        self.discretization, self.stated = discretization, stated
        self.sizes, self.comm = discretization.context.sizes, discretization.domain.comm
        self.energy = integrals.of_squares(stated.energy(discretization.views[stated.name]))
        self._misfits = integrals.of_squares(stated.misfits)
        coordinates = Coordinates(discretization.context, discretization.formulation.axisymmetric)
        self._density = coordinates.cell_densities().mean(axis=1)
        self._dirichlet, self._neumann = (
            integrals.of_squares(
                [(coordinates.root * term, ds) for term, ds in data_misfits(discretization, name)]
            )
            for name in (stated.name, stated.flux)
        )
        if stated.balance:
            balance = discretization.residuals[stated.balance.number]
            self._means = integrals.of_means(balance, coordinates)
        self._stiffness = stated.stiffness.lowest
        # The shortest wave that the cell's polynomials cannot follow, over 2 pi.
        self._detail = self.sizes.diameter / (np.pi * discretization.degree)
        self.local = np.full(self.sizes.count, stated.reach**2)
        if not discretization.problem.space_time:
            self.local = np.minimum(self.local, self._detail**2 / self._stiffness)
        self.weight = stated.balance.weight if stated.balance else stated.reach

    def shares(self, residuals: np.ndarray, probes: Mapping[str, Probe]) -> Shares:
        stated, zeros = self.stated, np.zeros(self.sizes.count)
        misfit = sum((s * residuals[n] for n, s in stated.shares.items()), self._misfits())
        if stated.gradients:
            misfit += gradient_error(self.discretization, stated.name, *stated.gradients)
        if stated.uniform is not None:
            first = min(stated.shares)
            share = uniform_share(self.discretization, first, residuals[first], stated.uniform)
            misfit = misfit + share * stated.shares[first] * residuals[first]
        whole = imbalance = zeros
        if stated.balance:
            weighted = residuals[stated.balance.number]
            whole = weighted / self.weight**2
            imbalance = np.minimum(self._means() / self.weight**2, whole)
            # On a tiny cell, the flux's last digits make a large divergence.
            volume = self.sizes.volume / self._density
            ceiling = _ROUNDING * self._most_dof_squares(stated.flux)
            cells = np.flatnonzero(imbalance * volume < ceiling)
            noise = _ROUNDING * self._dof_squares(stated.flux, cells) / volume[cells]
            imbalance[cells[imbalance[cells] < noise]] = 0
            cells = cells[whole[cells] < noise]
            weighted[cells] = whole[cells] = 0
        unseen = zeros
        for probe in (probes[name] for name in stated.sources if name in probes):
            seen = 4 * whole / self._density + _ROUNDING * probe.size
            seen = seen if stated.balance else 0.01 * probe.size
            unseen = unseen + self._density * probe.unseen * (probe.unseen > seen)
        for probe in (probes[name] for name in stated.strains if name in probes):
            # It counts as the source that would move u as much.
            energy = self._density * self._stiffness * self.sizes.dim
            seen = 4 * misfit / energy + _ROUNDING * probe.size
            unseen = unseen + energy / self.local * probe.unseen * (probe.unseen > seen)
        dirichlet = self._dirichlet()
        cells = np.flatnonzero(dirichlet)
        facets = self._density[cells] * self.sizes.volume[cells] / self.sizes.height[cells]
        sums = [dirichlet.sum(), self._dof_squares(stated.name, cells) @ facets]
        misfit_sum, data_sum = self.comm.allreduce(np.array(sums))
        return Shares(
            misfit,
            whole - imbalance,
            imbalance,
            unseen,
            self._neumann(),
            dirichlet * (misfit_sum > _ROUNDING * data_sum),
        )

    def squares(self, shares: Shares) -> np.ndarray:
        """Each cell's squared error, as far as quadrature sees the data."""
        along_boundary = self._detail / self._stiffness
        wall = 1 / along_boundary if self.stated.wall is None else self.stated.wall
        return (
            shares.misfit
            + self.local * shares.oscillation
            + self.stated.reach**2 * shares.imbalance
            + along_boundary * shares.flux_data
            + wall * shares.field_data
        )

    def magnitude(self) -> float:
        """The most energy that fields with coefficients of this size could have on this rank."""
        kinds, sizes, stated = self.discretization.formulation.fields, self.sizes, self.stated
        result = 0.0
        if isinstance(kinds[stated.name], H1):
            roughness = self._stiffness @ (self._density * sizes.volume / sizes.height**2)
            result += roughness * self._most_dof_squares(stated.name)
        if isinstance(kinds[stated.flux], Hdiv):
            # The largest flux values belong to the largest cells.
            energies = self._density * sizes.diameter**2 / sizes.volume / self._stiffness
            size = sizes.count * energies.min() if sizes.count else 0.0
            result += size * self._most_dof_squares(stated.flux)
        return float(result)

    def _most_dof_squares(self, name: str) -> float:
        """A bound of `_dof_squares`, the same on all ranks."""
        function = self.discretization.functions[name]
        largest = self.comm.allreduce(np.abs(function.x.array).max(initial=0), MPI.MAX)
        return float(function.ufl_element().dim * largest**2)

    def _dof_squares(self, name: str, cells: np.ndarray) -> np.ndarray:
        function = self.discretization.functions[name]
        dofmap = function.function_space.dofmap
        values = function.x.array.reshape(-1, dofmap.bs).take(
            dofmap.list.take(cells, axis=0), axis=0
        )
        return np.einsum("cij,cij->c", values, values)
