"""The result of marching: the run, its slabs, and the fields at one time."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_fosls.common.files import PathLike
from dolfinx_fosls.common.imports import require
from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.marching.prisms.timeline import lagrange
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.solvers.solution import UnknownFieldError

# Of the final time: by how much rounding may have moved a time across a border.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Snapshot:
    """The fields at one time, as Functions on the spatial mesh. `snapshot[name]` is a field."""

    time: float
    fields: Mapping[str, fem.Function]
    problem: Problem
    domain: Domain
    degree: int

    def __getitem__(self, name: str) -> fem.Function:
        if name not in self.fields:
            raise UnknownFieldError(f"no field {name!r}; this run has {', '.join(self.fields)}")
        return self.fields[name]

    def __contains__(self, name: object) -> bool:
        return name in self.fields

    def __repr__(self) -> str:
        return f"<Snapshot ({', '.join(self.fields)}) at t = {self.time:g}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Slab:
    """The fields from one time to the next.

    Attributes:
        index: Its number in the run, from 0.
        values: Each field's coefficients: (node in time, local degree of freedom with ghosts).
        spaces: Each field's spatial space.
        nodes: Each field's nodes in time, as shares of the step. Between them it is a polynomial.
        estimate: The root of its part of the functional.
        iterations: Of the Krylov method; 0 for a direct solve.
    """

    index: int
    start: float
    end: float
    values: Mapping[str, np.ndarray]
    spaces: Mapping[str, fem.FunctionSpace]
    nodes: Mapping[str, np.ndarray]
    estimate: float
    iterations: int
    problem: Problem
    domain: Domain
    degree: int

    def at(self, time: float) -> Snapshot:
        """The fields at a time from `start` to `end`. Collective."""
        _check_time(time, self.start, self.end)
        share = np.array([(time - self.start) / (self.end - self.start)]).clip(0, 1)
        fields = {name: new_function(space, name) for name, space in self.spaces.items()}
        for name, function in fields.items():
            function.x.array[:] = lagrange(self.nodes[name], share)[0] @ self.values[name]
        return Snapshot(
            time=float(time),
            fields=fields,
            problem=self.problem,
            domain=self.domain,
            degree=self.degree,
        )

    def __repr__(self) -> str:
        return f"<Slab {self.index}: t from {self.start:g} to {self.end:g}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """One conforming function of (t, x) with its error figures. Reading it never communicates.

    Attributes:
        times: The borders of all slabs, from 0 to T.
        slabs: Those that were kept, in order.
        estimate: The root of the functional over the whole time.
        slab_indicators: Each slab's share; the squares add up to estimate**2.
        indicators: Each cell's share over the whole time, likewise, as a DG0 Function.
        relative_error: The estimated error in the energy norm of space-time, as a share of the
            solution's norm: 0.01 means 1%.
        slab_errors: Each slab's share of `relative_error`; `error_indicators` has each cell's.
        time_error: The part of `relative_error` that shorter steps would remove. Its square and
            that of `space_error`, which needs a finer mesh, add up to the whole.
        iterations: Of the Krylov method on each slab; 0 for a direct solve.
        solver: What ran last: "direct", "blocks" or "iterative"; None if nothing was solved.
        converged: False if an accuracy was asked for and not reached.
        timings: Seconds spent on "discretize", "assemble", "solve" and "estimate".
        domain: The spatial mesh; under `accuracy` the last one.
    """

    times: np.ndarray
    slabs: Sequence[Slab]
    estimate: float
    slab_indicators: np.ndarray
    indicators: fem.Function
    relative_error: float
    slab_errors: np.ndarray
    error_indicators: fem.Function
    time_error: float
    space_error: float
    iterations: np.ndarray
    solver: str | None
    problem: Problem
    domain: Domain
    degree: int
    converged: bool = True
    timings: Mapping[str, float] = field(default_factory=dict)

    @property
    def spaces(self) -> Mapping[str, fem.FunctionSpace]:
        """Each field's spatial space."""
        return self.slabs[-1].spaces

    @property
    def nodes(self) -> Mapping[str, np.ndarray]:
        """Each field's nodes in time; see `Slab`."""
        return self.slabs[-1].nodes

    @property
    def is_complete(self) -> bool:
        """Whether all slabs were kept."""
        return len(self.slabs) == len(self.times) - 1

    @property
    def num_dofs(self) -> int:
        """The dimension of the fields' spaces over the whole time."""
        unknown = self.degree * (len(self.times) - 1)
        return sum(
            space.dofmap.index_map.size_global * (unknown + len(self.nodes[name]) - self.degree)
            for name, space in self.spaces.items()
        )

    def at(self, time: float) -> Snapshot:
        """The fields at a time; on a border, those of the slab that ends there. Collective."""
        _check_time(time, 0.0, self.times[-1])
        slack = _ROUNDING * time
        place = bisect_left(self.slabs, time - slack, key=lambda slab: slab.end)
        slab = self.slabs[min(place, len(self.slabs) - 1)]
        if time < slab.start - slack:
            raise InputError(
                f"the slab at t = {time:g} was not kept, and the next starts at {slab.start:g}; "
                "march with keep=1 to keep all"
            )
        return slab.at(time)

    def plot(self, path: PathLike | None = None, **options: Any) -> Any:
        """Draw snapshots, or with a `path` that ends in .gif an animation. Collective.

        Returns the Matplotlib figure on rank 0 and None elsewhere. `options` are those of
        `dolfinx_fosls.plotting.plot_run`.
        """
        return require("dolfinx_fosls.plotting", "plotting").plot_run(self, path, **options)

    def write(self, path: PathLike, *, times: ArrayLike | None = None) -> None:
        """Write a .pvd time series for ParaView; by default at the slabs' ends. Collective."""
        require("dolfinx_fosls.plotting", "writing fields").TimeSeries(path, times).write(self)

    def __repr__(self) -> str:
        return (
            f"<Run ({', '.join(self.spaces)}): {len(self.times) - 1} slabs, {self.num_dofs} "
            f"unknowns, estimate {self.estimate:.4g}, error {percentage(self.relative_error)}>"
        )


def _check_time(time: float, start: float, end: float) -> None:
    slack = 2 * _ROUNDING * end
    if not isinstance(time, Real) or not start - slack <= time <= end + slack:
        raise InputError(f"the time must be a number from {start:g} to {end:g}, got {time!r}")
