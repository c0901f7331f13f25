"""The ingredients of a guaranteed error bound."""

import numpy as np
from dolfinx import fem

from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.data.context import Context, is_constant
from dolfinx_fosls.problems.forms.compiler import integrate
from dolfinx_fosls.problems.forms.residuals import data_degree


def friedrichs_constant(domain: Domain) -> float:
    """C with ||v|| <= C ||grad v|| for v in H^1_0, from the bounding box's first eigenvalue."""
    low, high = domain.bounding_box
    return float(1 / (np.pi * np.linalg.norm(1 / (high - low))))


def holds_dirichlet_data(context: Context, boundary: Boundary, u: fem.Function) -> bool:
    """Whether the whole boundary is Dirichlet and `u` equals the data there, to rounding."""
    if boundary.neumann:
        return False
    if len(boundary.dirichlet) == 1 and is_constant(boundary.dirichlet[0].value):
        return True
    domain = context.domain
    squares = np.zeros(2)
    for condition in boundary.dirichlet:
        facets = condition.on.indices
        data = context.facet_data(condition.value, "the Dirichlet value", facets)
        degree = 2 * max(data_degree(data, context.degree), context.degree)
        ds = facet_measure(domain, facets)(1, degree=degree)
        squares += integrate(domain.mesh, [(u - data) ** 2 * ds, u**2 * ds])
    misfit, size = squares
    return bool(misfit <= (100 * np.finfo(float).eps) ** 2 * size)
