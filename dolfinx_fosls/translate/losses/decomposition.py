"""Finding, from a few members of a family of problems, how it depends on its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError, UnsupportedError

type Sample = list[np.ndarray]
"""Arrays that describe one member; each is judged on a scale of its own."""

# Tried in turn. The roots arise where a built-in problem weights a flux by its coefficient.
_POWERS = ((1.0,), (1.0, 2.0), (0.5, -0.5), (1.0, -1.0))
_TOLERANCE = 1e-11
# Places in a range. None is round, as UFL simplifies the values 0 and 1 away.
_BASE, _HIGH, _LOW, _BETWEEN = 0.531907, 1 - 1e-9, 1e-9, 0.237419


@dataclass(frozen=True)
class Term:
    """What the factor `parameter[owner] ** power` multiplies.

    Attributes:
        used: For each array of a sample, the places on its last axis that are not all zero.
        arrays: The arrays at those places.
    """

    owner: int
    power: float
    used: list[np.ndarray]
    arrays: Sample

    def add_to(self, sample: Sample, factor: float) -> None:
        for target, used, array in zip(sample, self.used, self.arrays, strict=True):
            target[..., used] += factor * array


def checked_ranges(parameters: Any) -> np.ndarray:
    """The (low, high) of each parameter."""
    try:
        ranges = np.array([*parameters.values()], dtype=np.float64)
        valid = isinstance(parameters, Mapping) and all(isinstance(k, str) for k in parameters)
    except (AttributeError, TypeError, ValueError):
        valid = False
    if not (valid and ranges.shape[1:] == (2,) and np.isfinite(ranges).all()) or any(
        low >= high for low, high in ranges
    ):
        raise InputError(
            f"parameters must be a dict from names to (low, high) with low < high: {parameters!r}"
        )
    return ranges


def base_point(ranges: np.ndarray) -> np.ndarray:
    """Parameters near the centre, no two at the same place in their ranges."""
    return _at(ranges, _BASE + np.linspace(0, 0.103, len(ranges)))


def decompose(
    comm: MPI.Comm, sample: Callable[[np.ndarray], Sample], names: list[str], ranges: np.ndarray
) -> tuple[Sample, list[Term]]:
    """Write `sample(parameters)` as a constant plus terms, and verify that on further members."""
    base = base_point(ranges)
    constant = sample(base)
    terms = []
    for owner, name in enumerate(names):
        values = [_at(ranges, place)[owner] for place in (_HIGH, _LOW, _BETWEEN)]
        others = [sample(np.where(np.arange(len(base)) == owner, x, base)) for x in values]
        positive = ranges[owner, 0] > 0
        found = _fit(comm, owner, np.r_[base[owner], values], [constant, *others], positive)
        if found is None:
            raise UnsupportedError(
                f"the residuals are not affine in {name!r} over {ranges[owner].tolist()}, nor in "
                "its square, root or inverse. A built-in problem weights them by its smallest "
                "coefficient: keep that one fixed, or state a System"
            )
        terms += found

    scattered = np.random.default_rng(0).uniform(size=len(base))
    for place in (_LOW, _HIGH, scattered) if len(base) > 1 else ():
        point = _at(ranges, place)
        changes = [(t, point[t.owner] ** t.power - base[t.owner] ** t.power) for t in terms]
        if not _agree(comm, constant, changes, sample(point)):
            raise UnsupportedError(
                f"the residuals are not affine in {names} together: two of them multiply each "
                "other, as a coefficient does a source or a boundary value. Make the product a "
                "parameter of its own"
            )
    for term in terms:
        term.add_to(constant, -(base[term.owner] ** term.power))
    return constant, terms


def _at(ranges: np.ndarray, place: Any) -> np.ndarray:
    return ranges[:, 0] + place * (ranges[:, 1] - ranges[:, 0])


def _fit(
    comm: MPI.Comm, owner: int, values: np.ndarray, samples: list[Sample], positive: bool
) -> list[Term] | None:
    """One parameter's terms from the first few samples, if they explain the others too."""
    for powers in _POWERS:
        if min(powers) < 0 and not positive:
            continue
        factors = values[1:, None] ** powers - values[0] ** np.array(powers)
        terms = []
        for power, weights in zip(powers, np.linalg.inv(factors[: len(powers)]), strict=True):
            arrays: list[Any] = [
                sum(w * (other - first) for w, other in zip(weights, others, strict=False))
                for first, *others in zip(*samples, strict=True)
            ]
            used = [np.flatnonzero(np.any(a, axis=tuple(range(a.ndim - 1)))) for a in arrays]
            arrays = [array[..., places] for array, places in zip(arrays, used, strict=True)]
            terms.append(Term(owner, power, used, arrays))
        checks = list(zip(factors, samples[1:], strict=True))[len(powers) :]
        if all(
            _agree(comm, samples[0], list(zip(terms, row, strict=True)), truth)
            for row, truth in checks
        ):
            return terms
    return None


def _agree(comm: MPI.Comm, start: Sample, changes: list[tuple[Term, float]], truth: Sample) -> bool:
    """Whether `start` plus the terms times their factors is `truth`, up to rounding."""
    misfits = [a - b for a, b in zip(start, truth, strict=True)]
    for term, factor in changes:
        term.add_to(misfits, factor)
    sizes = np.array([[abs(a).max(initial=0) for a in arrays] for arrays in (start, truth)])
    comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    largest = [abs(misfit).max(initial=0) for misfit in misfits]
    return not any_rank(comm, (largest > _TOLERANCE * sizes.max(axis=0)).any())
