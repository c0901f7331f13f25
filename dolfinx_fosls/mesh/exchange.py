"""Moving rows of NumPy arrays between ranks."""

import math
from typing import cast

from mpi4py import MPI

import numpy as np


class Route:
    """A plan that sends row i of an array to rank `destinations[i]`. All of it is collective.

    Rows arrive ordered by their source rank, and by their position there.
    """

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        in_order = bool(np.all(destinations[1:] >= destinations[:-1]))
        self._order = None if in_order else np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    @property
    def sources(self) -> np.ndarray:
        """The rank from which each received row comes."""
        return np.repeat(np.arange(self._comm.size), self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows that this rank receives."""
        if self._order is not None:
            rows = rows.take(self._order, axis=0)
        return self._move(rows, self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Return each received row's answer to where the row came from."""
        arrived = self._move(answers, self._received, self._sent)
        if self._order is None:
            return arrived
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result

    def _move(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = rows.itemsize * math.prod(rows.shape[1:])
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width, MPI.BYTE],
            [result, received * width, MPI.BYTE],
        )
        return result


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of `count` over the lower ranks."""
    return int(cast(MPI.Intracomm, comm).exscan(count) or 0)


def even_share(comm: MPI.Comm, total: int) -> tuple[int, int]:
    """This rank's range when `total` items are dealt out in runs of equal length."""
    return -(-total * comm.rank // comm.size), -(-total * (comm.rank + 1) // comm.size)


def even_ranks(comm: MPI.Comm, positions: np.ndarray, total: int) -> np.ndarray:
    """The rank whose `even_share` holds each position."""
    return positions.astype(np.int64) * comm.size // total


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of `arange(start, start + count)` over all pairs."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def find_sharers(comm: MPI.Comm, ids: np.ndarray) -> dict[int, np.ndarray]:
    """For each other rank that holds some of `ids`, their positions here, by ascending id."""
    if comm.size == 1:
        return {}
    route = Route(comm, ids % comm.size)
    met, positions = route.send(ids), route.send(np.arange(len(ids)))
    order = np.argsort(met, kind="stable")
    starts = np.flatnonzero(np.diff(met[order], prepend=-1))
    sizes = np.diff(starts, append=len(met))
    starts, sizes = starts[sizes > 1], sizes[sizes > 1]
    partners = np.repeat(sizes, sizes)
    holder = order[np.repeat(ranges(starts, sizes), partners)]
    other = order[ranges(np.repeat(starts, sizes), partners)]
    holder, other = holder[holder != other], other[holder != other]
    ranks = route.sources
    news = Route(comm, ranks[holder]).send(np.column_stack([positions[holder], ranks[other]]))
    news = news[np.argsort(ids[news[:, 0]], kind="stable")]
    return {int(rank): news[news[:, 1] == rank, 0] for rank in np.unique(news[:, 1])}


def swap(comm: MPI.Comm, outgoing: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Trade one int64 vector with each neighbour. Being neighbours must be mutual."""
    neighbours = sorted(outgoing)
    route = Route(comm, np.repeat(neighbours, [len(outgoing[n]) for n in neighbours]).astype(int))
    arrived = route.send(
        np.concatenate([np.empty(0, np.int64), *(outgoing[n] for n in neighbours)])
    )
    sources = route.sources
    return {rank: arrived[sources == rank] for rank in neighbours}
