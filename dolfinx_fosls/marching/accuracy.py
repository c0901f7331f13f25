"""From the errors of a run to the steps and the mesh of the next."""

import numpy as np

from dolfinx_fosls.adaptivity import Doerfler
from dolfinx_fosls.marching.record import Errors, Record
from dolfinx_fosls.mesh import Domain, refine
from dolfinx_fosls.problems.data.coefficients import on_cells

_MOST_SLABS = 200_000
# Of the time at which a step ends; below that, rounding changes its length.
_SHORTEST = 1e-9
_SHORTEST_OF_ALL = 1e-14
# A slab is halved at most so often before its parts are looked at.
_MOST_HALVINGS = 3


class LimitError(Exception):
    """The next run would pass a limit, which the text names."""


def improved(
    record: Record, errors: Errors, accuracy: float, max_dofs: int
) -> tuple[Domain, np.ndarray]:
    """Refine whichever of the two limits the accuracy. Collective."""
    equation = record.equation
    domain, times, (in_space, in_time) = equation.domain, record.times, errors.by_slab.sum(axis=1)
    target = accuracy**2
    if in_space > 0.7 * target and in_space > 0.1 * in_time:
        indicators = on_cells(domain.mesh, np.sqrt(errors.by_cell[0]))
        is_far = in_space > 4**equation.degree * target
        domain = refine(domain, Doerfler(0.7)(indicators), bisections=2 if is_far else 1)
        if equation.problem_size(domain) > max_dofs:
            raise LimitError(f"a slab on the next mesh would exceed max_dofs = {max_dofs}")
    # Steps need be no better than the next mesh will be.
    allowed = 0.3 * max(target, 0.4 * in_space)
    if in_time > allowed:
        times = _divided(times, equation.pieces(errors.by_slab[1], 0.7 * allowed))
    return domain, times


def _divided(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Halving keeps the step sizes few, and each needs a matrix."""
    steps = np.diff(times)
    halvings = np.rint(np.log2(np.maximum(wanted, 1)))
    halvings[wanted >= 0.9 * wanted.max()] = np.ceil(np.log2(max(wanted.max(), 2)))
    pieces = 2 ** np.minimum(halvings, _MOST_HALVINGS).astype(int)
    if pieces.sum() > _MOST_SLABS:
        raise LimitError(f"it would take more than {_MOST_SLABS} steps")
    if (steps / pieces < np.maximum(_SHORTEST * times[1:], _SHORTEST_OF_ALL * times[-1])).any():
        raise LimitError("the steps cannot be shorter in double precision; does the data jump?")
    within = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    starts = np.repeat(times[:-1], pieces) + within * np.repeat(steps / pieces, pieces)
    return np.append(starts, times[-1])
