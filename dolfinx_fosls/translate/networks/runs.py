"""From the slabs of a run to the space and the coefficients of its network."""

import numpy as np

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.marching import Run
from dolfinx_fosls.nn.fe.prisms import PrismSpace, time_space
from dolfinx_fosls.translate.networks.layout import Layout

# The prisms' coefficients that are reordered at once.
_CHUNK = 2**20


def gather_run(run: Run, root: int | None) -> tuple[PrismSpace, np.ndarray] | None:
    """The space and the coefficients, on `root` or on all ranks. Collective."""
    if not run.is_complete:
        raise InputError(
            f"this run kept {len(run.slabs)} of its {len(run.times) - 1} slabs, and its network "
            "needs them all: march with keep=1, or compile one moment by to_torch(run.at(t))"
        )
    layout = Layout(run.spaces, root)
    time = time_space(run.times, {name: np.asarray(run.nodes[name]) for name in run.spaces})
    space, pieces = None, []
    if layout.gathered.here:
        space = PrismSpace(layout.space.mesh, layout.space.factors, layout.space.fields, time)
        coefficients = np.empty(sum(space.counts))
        pieces = np.split(coefficients, np.cumsum(space.counts)[:-1])
    for number, leaf in enumerate(layout.leaves):
        clock = time.factors[time.fields[leaf.field][0]]
        each = run.domain.num_cells * leaf.dofs.shape[1] * clock.dofs.shape[1]
        step = max(_CHUNK // each, 1)
        for first in range(0, len(run.slabs), step):
            values = [slab.values[leaf.field] for slab in run.slabs[first : first + step]]
            rows = layout.sorted_rows(number, np.concatenate(values))
            if space is not None:
                matrix = pieces[number].reshape(clock.count, -1)
                matrix[clock.dofs[first : first + step].ravel()] = rows
    return None if space is None else (space, coefficients)
