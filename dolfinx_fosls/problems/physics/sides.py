"""Boundary facets as sides of their cells, with their sizes and the values of data on them."""

from functools import cached_property

import basix
import numpy as np
import ufl

from dolfinx_fosls.mesh.domain import cell_facets
from dolfinx_fosls.mesh.sizes import measures
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.boundary.kinds import Condition
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.compiler import compile_expression
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.forms.symbolic import Expr, Number


class Sides:
    """The owned ones among some boundary facets. Arrays have one entry for each.

    Attributes:
        measure: Integrates over them.
        cells: The cell of each.
        facets: Their local indices.
    """

    def __init__(self, context: Context, facets: np.ndarray) -> None:
        self.context, self.mesh = context, context.domain.mesh
        self.measure = facet_measure(context.domain, facets)
        self._pairs = np.reshape(self.measure.subdomain_data()[0][1], (-1, 2))
        self.cells, self._numbers = self._pairs.T
        self.facets = cell_facets(self.mesh)[self.cells, self._numbers]

    @cached_property
    def corners(self) -> np.ndarray:
        """Coordinates (axis, corner, facet)."""
        dim, geometry = self.context.dim, self.mesh.geometry
        others = (self._numbers + np.arange(1, dim + 1)[:, None]) % (dim + 1)
        return geometry.x.T[:dim, geometry.dofmaps[0][self.cells, others]]

    @property
    def areas(self) -> np.ndarray:
        """Lengths in 2D."""
        return measures(self.corners)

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
    facets, name = condition.on.indices, "the Neumann value for sigma"
    given = context.facet_data(condition.value, name, facets, (), (context.dim,))
    if given.ufl_shape:
        given = ufl.dot(given, ufl.FacetNormal(context.domain.mesh))
    return given, facet_measure(context.domain, facets)
