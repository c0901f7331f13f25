"""Which method `solver="auto"` takes, from a rough model of what each costs."""

from collections.abc import Sequence

import numpy as np

from dolfinx_fosls.marching.prisms.fields import Field
from dolfinx_fosls.solvers.choice import available_memory


def methods_by_cost(fields: Sequence[Field], slabs: int) -> list[str]:
    """Those that fit in memory, the fastest for this many equal slabs first. Collective."""
    domain, degree = fields[0].domain, fields[0].degree
    cells, width = domain.num_cells, degree * sum(field.element.dim for field in fields)
    # Microseconds and bytes for each cell. Nested dissection fills in by log(cells) in 2D, and by
    # cells^(1/3) in 3D, where factoring takes quadratic time.
    fill = np.log2(cells + 1) / 4 if domain.dim == 2 else cells ** (1 / 3) / 4
    factoring = 0.2 * width**2 + width**3 * (
        1.5e-6 * cells if domain.dim == 3 else 1e-5 * cells**0.5
    )
    reading, entries = 0.12 * width, width**2 * fill
    costs = {
        "direct": factoring + slabs * (reading + 1e-3 * entries),
        "blocks": factoring / (2 * degree**2) + slabs * 2 * degree * (reading + 6e-4 * entries),
        "iterative": (3e5 + 2e3 * slabs) / cells
        + 0.15 * width**2
        + slabs * 3 * degree * (reading / 2 + 3e-3 * width**2),
    }
    memory = {
        "direct": 10 * entries + 60 * width**2,
        "blocks": 10 * entries / degree,
        "iterative": 0,
    }
    room = available_memory(domain.comm) / cells
    return sorted((method for method in costs if memory[method] <= room), key=costs.__getitem__)
