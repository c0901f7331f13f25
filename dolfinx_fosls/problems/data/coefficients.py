"""A coefficient and the range of its values."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.forms.symbolic import Expr


@dataclass(frozen=True)
class Coefficient:
    """A coefficient and the extremes of its values (of its eigenvalues, for a matrix).

    Attributes:
        low: Over the whole domain; `high` likewise.
        lowest: On each owned cell; `highest` likewise.
    """

    value: Expr
    low: float
    high: float
    lowest: np.ndarray
    highest: np.ndarray

    @property
    def contrast(self) -> float:
        """Of a positive coefficient."""
        return self.high / self.low

    def times(self, factor: float) -> "Coefficient":
        """A multiple."""
        ends = [(self.low, self.lowest), (self.high, self.highest)]
        (low, lowest), (high, highest) = ends if factor > 0 else ends[::-1]
        return Coefficient(
            factor * self.value, factor * low, factor * high, factor * lowest, factor * highest
        )

    def inverse(self) -> "Coefficient":
        """Of a positive coefficient."""
        value = ufl.inv(self.value) if self.value.ufl_shape else 1 / self.value
        return Coefficient(value, 1 / self.high, 1 / self.low, 1 / self.highest, 1 / self.lowest)


def on_cells(mesh: Any, values: np.ndarray) -> fem.Function:
    """The piecewise constant with these values on the owned cells. Collective."""
    function = new_function(function_space(mesh, ("DG", 0)))
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def with_range(comm: MPI.Comm, value: Expr, samples: np.ndarray, name: str) -> Coefficient:
    """Given samples (owned cell, point, *shape) on each rank. Collective."""
    # A constant is the same sample over and over.
    distinct = samples[:1] if samples.strides[0] == 0 else samples
    if any_rank(comm, not np.isfinite(distinct).all()):
        raise InputError(f"{name} has NaN or infinite values")
    if value.ufl_shape:
        skew = np.abs(distinct - distinct.swapaxes(-1, -2)).max(axis=(-1, -2), initial=0)
        scale = np.abs(distinct).max(axis=(-1, -2), initial=0)
        if any_rank(comm, (skew > 1e-12 * scale).any()):
            raise InputError(f"{name} must be a symmetric matrix")
        distinct = np.linalg.eigvalsh(distinct)
    within = tuple(range(1, distinct.ndim))
    lowest, highest = distinct.min(axis=within), distinct.max(axis=within)
    low = comm.allreduce(float(lowest.min(initial=np.inf)), op=MPI.MIN)
    high = comm.allreduce(float(highest.max(initial=-np.inf)), op=MPI.MAX)
    per_cell = (np.broadcast_to(end, len(samples)) for end in (lowest, highest))
    return Coefficient(value, low, high, *per_cell)
