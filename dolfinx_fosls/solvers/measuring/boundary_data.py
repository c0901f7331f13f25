"""How far the fields are from their boundary data, which the functional does not see."""

import numpy as np
import ufl

from dolfinx_fosls.problems.boundary.conditions import locate
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.data.context import is_constant
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.spaces import H1, Hcurl, Hdiv


def data_misfits(discretization: Discretization, name: str) -> list[Term]:
    """The field's trace less its data, on each part where the space may not hold it. Collective."""
    context, domain = discretization.context, discretization.domain
    kind, field = discretization.formulation.fields[name], discretization.views[name]
    values = [condition.value for condition in kind.bcs]
    # In H1, two constants that meet in a vertex make a jump.
    may_jump = isinstance(kind, H1) and any(
        not (is_constant(value) and np.all(np.equal(value, values[0]))) for value in values
    )
    if all(map(is_constant, values)) and not may_jump:
        return []
    normal, shape, terms = ufl.FacetNormal(domain.mesh), field.ufl_shape, []
    for condition in locate(kind.bcs, domain, domain.facets()):
        if is_constant(condition.value) and not may_jump:
            continue
        shapes = [shape[:-1], shape] if isinstance(kind, Hdiv) else [shape]
        label = f"the {type(condition).__name__} value for {name}"
        data = context.facet_data(condition.value, label, condition.on.indices, *shapes)
        if isinstance(kind, Hdiv):
            given = ufl.dot(data, normal) if data.ufl_shape == shape else data
            misfit = ufl.dot(field, normal) - given
        else:
            misfit = ufl.cross(field - data, normal) if isinstance(kind, Hcurl) else field - data
        terms.append((misfit, facet_measure(domain, condition.on.indices)))
    return terms
