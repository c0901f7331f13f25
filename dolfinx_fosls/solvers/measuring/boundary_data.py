"""How far the fields are from their boundary data, which the functional does not see."""

import numpy as np
import ufl

from dolfinx_fosls.problems.boundary.conditions import locate
from dolfinx_fosls.problems.boundary.essential import facet_measure, normal_flux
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
        label, place = f"the {type(condition).__name__} value for {name}", condition.on
        if isinstance(kind, Hdiv):
            misfit = ufl.dot(field, normal) - normal_flux(context, condition, label, shape)
        else:
            misfit = field - context.facet_data(condition.value, label, place.indices, shape)
        if isinstance(kind, Hcurl):
            misfit = ufl.cross(misfit, normal)
        if place.directions is not None:
            misfit = ufl.dot(context.number(place.directions.T @ place.directions), misfit)
        terms.append((misfit, facet_measure(domain, place.indices)))
    return terms
