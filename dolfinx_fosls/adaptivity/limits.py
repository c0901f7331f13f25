"""What ends a run short of its tolerance: the budget of unknowns and double precision."""

import numpy as np

from dolfinx_fosls.mesh.sizes import CellSizes
from dolfinx_fosls.solvers import Solution

# Some matrices add length^2 |div sigma|^2, of order (length / h)^2, to |sigma|^2, of order 1.
# Rounding shows in the indicators from about this h / length, times the degree squared.
_SMALLEST_CELL = 1e-7
# The others hold to any size. This is as far as bisection is tested.
_SMALLEST_WITHOUT_FLOOR = 1e-30
# Relative to a cell's coordinates, which round its shape in the fifth digit there.
_SMALLEST_OFFSET = 1e-11


def too_small(solution: Solution, cells: np.ndarray, bisections: int) -> np.ndarray:
    """Whether bisecting each of `cells` would leave the range where a solve can be trusted."""
    domain, problem = solution.domain, solution.problem
    length = np.ptp(domain.bounding_box, axis=0).max()
    least = _SMALLEST_WITHOUT_FLOOR * length
    if solution.audit.has_floor:
        if not problem.space_time:
            length = getattr(problem, "length", None) or length
        least = _SMALLEST_CELL * solution.degree**2 * length
    geometry = domain.mesh.geometry
    offsets = np.abs(geometry.x[geometry.dofmaps[0][cells, 0]]).max(axis=1)
    diameters = CellSizes(domain.mesh).diameter[cells] * 0.5 ** (bisections / domain.dim)
    return diameters < np.maximum(least, _SMALLEST_OFFSET * offsets)


def fewest_dofs(solution: Solution, num_cells: int) -> float:
    """A lower bound for the unknowns on any refinement with so many cells.

    A new cell brings at least (d + 1) / 2 facets; Euler's formula then bounds the vertices in
    2D and the edges in 3D.
    """
    gains = [0.5, 1.5, 1] if solution.domain.dim == 2 else [0, 1, 2, 1]
    per_cell = sum(
        gain * dofs[0]
        for function in solution.fields.values()
        for gain, dofs in zip(gains, function.ufl_element().num_entity_dofs, strict=True)
    )
    return float(solution.num_dofs + per_cell * (num_cells - solution.domain.num_cells))
