"""Conditions on combinations of degrees of freedom, such as `u . n = 0` on a slanted plane."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.problems.boundary.planes import PARALLEL

_ROUNDING = 1e-13


@dataclass(frozen=True)
class Ties:
    """Blocks of degrees of freedom x with `held @ x = values`. One rank owns all of a block.

    Attributes:
        dofs: (block, size), local, ghosts included.
        held: (block, size, size), orthogonal projectors.
        values: (block, size).
    """

    dofs: np.ndarray
    held: np.ndarray
    values: np.ndarray

    def __getitem__(self, blocks: np.ndarray) -> "Ties":
        return Ties(self.dofs[blocks], self.held[blocks], self.values[blocks])

    def part_of(self, array: np.ndarray) -> np.ndarray:
        """The held combinations, shaped like `values`."""
        return np.einsum("bij,bj->bi", self.held, array[self.dofs])

    def remove_from(self, array: np.ndarray) -> None:
        """Set them to zero."""
        array[self.dofs] -= self.part_of(array)


@dataclass(frozen=True)
class FixedDofs:
    """What the essential conditions say of a field.

    Attributes:
        dofs: Those that are fixed one by one: local, unrolled, sorted, ghosts included.
        values: Theirs.
        ties: Of other ones; None if no rank has any.
        reactions: Combinations that would have these values if supports bore no load.
    """

    dofs: np.ndarray
    values: np.ndarray
    ties: Ties | None = None
    reactions: Ties | None = None

    def holds_same(self, other: "FixedDofs") -> bool:
        """Whether the two differ in their values at most, on this rank."""
        mine, theirs = (
            [f.dofs, *((f.ties.dofs, f.ties.held) if f.ties else ())] for f in (self, other)
        )
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def impose(self, array: np.ndarray) -> None:
        """Change a function's local values so that they meet the conditions."""
        array[self.dofs] = self.values
        if self.ties:
            self.ties.remove_from(array)
            array[self.ties.dofs] += self.ties.values


class Demand(NamedTuple):
    """That blocks `dofs` equal `values` along each of the rows of `directions`."""

    dofs: np.ndarray
    values: np.ndarray
    directions: np.ndarray


def combine(demands: Sequence[Demand]) -> Ties:
    """Meet all demands on each block; where they contradict each other, the later ones."""
    dofs = np.unique(np.concatenate([demand.dofs for demand in demands]), axis=0)
    held, values = np.zeros((*dofs.shape, dofs.shape[1])), np.zeros(dofs.shape)
    for demand in reversed(demands):
        blocks = np.searchsorted(dofs[:, 0], demand.dofs[:, 0])
        for direction in demand.directions:
            new = direction - held[blocks] @ direction
            squares = (new**2).sum(axis=1, keepdims=True)
            step = new / np.where(squares > PARALLEL**2, squares, np.inf)
            values[blocks] += step * ((demand.values - values[blocks]) @ direction)[:, None]
            held[blocks] += step[:, :, None] * new[:, None]
    return Ties(dofs, held, values)


def simplified(comm: MPI.Comm, ties: Ties) -> FixedDofs:
    """With the blocks that hold single degrees of freedom taken out of the ties."""
    is_fixed = np.einsum("bii->bi", ties.held) > 0.5
    diagonal = is_fixed[:, None] * np.eye(is_fixed.shape[1])
    is_tied = np.abs(ties.held - diagonal).max(axis=(1, 2)) > _ROUNDING
    is_fixed[is_tied] = False
    order = np.argsort(ties.dofs[is_fixed])
    rest = ties[is_tied] if any_rank(comm, is_tied.any()) else None
    return FixedDofs(
        ties.dofs[is_fixed][order].astype(np.int32), ties.values[is_fixed][order], rest
    )
