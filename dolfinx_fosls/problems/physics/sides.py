"""Parts of the boundary, and the values of data on them."""

import basix
import numpy as np

from dolfinx_fosls.problems.boundary.essential import facet_measure, normal_flux
from dolfinx_fosls.problems.boundary.kinds import Condition
from dolfinx_fosls.problems.boundary.planes import sides_of
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.compiler import compile_expression
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.forms.symbolic import Expr, Number


class Wall:
    """Some boundary facets of the owned cells. Arrays have one entry for each.

    Attributes:
        measure: Integrates over them.
        cells: The cell of each.
        facets: Their local indices.
        corners: Coordinates (facet, corner, axis).
        areas: Lengths in 2D.
    """

    def __init__(self, context: Context, facets: np.ndarray) -> None:
        self.context, self.mesh = context, context.domain.mesh
        self.measure = facet_measure(context.domain, facets)
        sides = sides_of(context.domain, facets, owned=True)
        self.cells, self.facets = sides.cells, sides.facets
        self.corners, self.areas = sides.corners, sides.areas
        self._pairs = np.column_stack([sides.cells, sides.places]).astype(np.int32)

    @property
    def heights(self) -> np.ndarray:
        """Of the cells above them."""
        return self.context.dim * self.context.sizes.volume[self.cells] / self.areas

    def values(self, expression: Expr) -> np.ndarray:
        """Samples (facet, point) of a scalar, up to the facets' corners. Collective."""
        if isinstance(expression, Number):
            return np.full((len(self.cells), 1), expression.value)
        facet = basix.CellType.interval if self.context.dim == 2 else basix.CellType.triangle
        degree = self.context.degree + 1
        points = basix.create_lattice(facet, degree, basix.LatticeType.equispaced, True)
        points += 1e-9 * (points.mean(axis=0) - points)
        self.mesh.topology.create_entity_permutations()
        values = compile_expression(self.mesh, expression, points).eval(self.mesh, self._pairs)
        return values.reshape(len(self.cells), len(points))


def neumann_inflow(context: Context, condition: Condition) -> Term:
    """What a located Neumann condition says sigma . n is, for a scalar u. Collective."""
    inflow = normal_flux(context, condition, "the Neumann value for sigma", (context.dim,))
    return inflow, facet_measure(context.domain, condition.on.indices)
