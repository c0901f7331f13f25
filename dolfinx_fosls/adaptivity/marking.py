"""Which cells to refine."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.errors import InputError

type Marking = Callable[[fem.Function], np.ndarray]

# Indicators this close count as equal: they differ by rounding, which depends on the ranks.
_TIE = 1e-6
_PROBES = 256


@dataclass(frozen=True)
class Doerfler:
    """Mark a smallest set of cells that holds the share `theta` of the squared estimate.

    Cells whose indicators agree to six digits are marked together, so the set keeps the
    problem's symmetries and does not depend on the number of ranks.

    Attributes:
        theta: In (0, 1]. Smaller values give more levels and slightly leaner meshes.
    """

    theta: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.theta, Real) or not 0 < self.theta <= 1:
            raise InputError(f"Doerfler's theta must lie in (0, 1], got {self.theta!r}")

    def __call__(self, indicators: fem.Function) -> np.ndarray:
        """Return the local indices of the marked cells, given a DG0 Function. Collective."""
        comm = indicators.function_space.mesh.comm
        values = _relative_values(indicators)
        if self.theta == 1:
            return np.flatnonzero(values > 0).astype(np.int32)
        least = _least_marked(comm, values, self.theta)
        return np.flatnonzero((values >= least * (1 - _TIE)) & (values > 0)).astype(np.int32)


@dataclass(frozen=True)
class Maximum:
    """Mark the cells whose indicator is at least `theta` times the largest.

    Attributes:
        theta: In [0, 1]. With 0 all cells are marked, which gives uniform refinement.
    """

    theta: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.theta, Real) or not 0 <= self.theta <= 1:
            raise InputError(f"Maximum's theta must lie in [0, 1], got {self.theta!r}")

    def __call__(self, indicators: fem.Function) -> np.ndarray:
        """Return the local indices of the marked cells, given a DG0 Function. Collective."""
        values = _relative_values(indicators)
        return np.flatnonzero(values >= self.theta * (1 - _TIE)).astype(np.int32)


def cell_values(indicators: fem.Function) -> np.ndarray:
    """The value on each owned cell."""
    if not isinstance(indicators, fem.Function) or indicators.function_space.ufl_element().dim != 1:
        raise InputError("marking takes a scalar DG0 Function, such as solution.indicators")
    topology = indicators.function_space.mesh.topology
    owned = topology.index_map(topology.dim).size_local
    return indicators.x.array.take(indicators.function_space.dofmap.list[:owned, 0])


def _relative_values(indicators: fem.Function) -> np.ndarray:
    """The owned cells' indicators over the largest of all, so that squares stay in range."""
    values = cell_values(indicators).astype(np.float64)
    comm = indicators.function_space.mesh.comm
    with collective_errors(comm):
        if not np.all((values >= 0) & (values < np.inf)):
            raise InputError("the indicators must be finite and not negative")
    return values / (comm.allreduce(values.max(initial=0), MPI.MAX) or 1)


def _least_marked(comm: MPI.Comm, values: np.ndarray, theta: float) -> float:
    """The highest threshold above which the squares add up to `theta` of the total.

    Doubles are ordered like their bits, so eight rounds of 256 probes find it exactly, and
    only the probes' sums are communicated.
    """
    ascending = np.sort(values) + 0.0
    above = np.append(np.cumsum(ascending[::-1] ** 2)[::-1], 0.0)
    # The slack keeps a set that holds exactly theta, as in a symmetric problem, from growing
    # or not by the sums' rounding.
    goal = theta * comm.allreduce(above[0]) * (1 - 1e-10)
    bits = ascending.view(np.int64)
    low, high = 0, int(np.float64(1).view(np.int64)) + 1
    while high - low > 1:
        step = -(-(high - low) // _PROBES)
        probes = low + step * np.arange(-(-(high - low) // step))
        sums = comm.reduce(above[np.searchsorted(bits, probes)])
        low = comm.bcast(None if comm.rank else int(probes[np.flatnonzero(sums >= goal)[-1]]))
        high = min(high, low + step)
    return float(np.int64(low).view(np.float64))
