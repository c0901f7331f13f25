"""What data holds between a run's quadrature points: a small hot spot, or a short pulse."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.marching.prisms.data import Datum
from dolfinx_fosls.marching.prisms.places import Places
from dolfinx_fosls.marching.prisms.timeline import TimeRule, instants

# For one datum over the whole run. A run that samples more than this is not checked.
_POINTS = 2**21
_MOST_A_SIDE = 40
# Data counts as missed on a prism where it varies so many times more than the run saw.
_GROSS = 3


@dataclass(frozen=True)
class Unseen:
    """Shares of a datum's integral. The first row is missed in space, and the second in time."""

    name: str
    by_slab: np.ndarray
    by_cell: np.ndarray


def unseen(datum: Datum, borders: np.ndarray, rule: TimeRule | None) -> Unseen | None:
    """Sample more finely; without a `rule`, at time 0 alone. None if needless. Collective."""
    places, comm = datum.places, datum.places.domain.comm
    if not datum.is_formula:
        return None
    rule = rule if datum.may_change else None
    slabs, axes = len(borders) - 1, places.domain.dim - (places.sides is not None)
    points = comm.allreduce(places.weights.size) * (slabs * len(rule.points) if rule else 1)
    finer = (_POINTS / max(points, 1)) ** (1 / (axes + bool(rule)))
    if finer < 1.5:
        return None
    a_side = min(int(finer * len(places.weights) ** (1 / axes)), _MOST_A_SIDE)
    fine = datum.elsewhere(places.with_degree(2 * a_side - 1))
    by_slab, by_cell, whole = np.zeros((2, slabs)), np.zeros((2, len(places.cells))), 0.0
    for slab in range(slabs if rule else 1):
        few = many = np.zeros(1)
        if rule:
            count, span = int(finer * len(rule.points)), borders[slab : slab + 2]
            few = instants(span[0], span[1], rule.points)
            many = instants(span[0], span[1], (np.arange(count) + 0.5) / count)
        seen = _GROSS * _spread(places, datum(few))[0]
        in_space = _spread(fine.places, fine(few))[0]
        in_all, size = _spread(fine.places, fine(many))
        missed = np.maximum(in_all - seen - 1e-12 * size, 0)
        is_spatial = _GROSS * in_space >= in_all
        step = borders[slab + 1] - borders[slab]
        shares = step * missed * np.array([is_spatial, ~is_spatial])
        by_cell += shares
        by_slab[:, slab], whole = shares.sum(axis=1), whole + step * size.sum()
    whole = comm.allreduce(whole) or np.inf
    on_cells = np.array([places.by_cell(row) for row in by_cell])
    return Unseen(datum.name, comm.allreduce(by_slab) / whole, on_cells / whole)


def _spread(places: Places, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On each place, the integrals of the distance from the mean and of the size."""
    weights = places.weights
    mean = (values.mean(axis=0) * weights).sum(axis=-2, keepdims=True) / weights.sum(axis=0)
    inner = tuple(range(values.ndim - 2))
    spread, size = (np.abs(v).sum(axis=inner) * weights for v in (values - mean, values))
    return spread.sum(axis=0) / len(values), size.sum(axis=0) / len(values)
