"""How far the fields are from their boundary data, which the functional does not see."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_fosls.problems.boundary.conditions import facets_of
from dolfinx_fosls.problems.boundary.essential import facet_measure, normal_flux
from dolfinx_fosls.problems.boundary.locating import Support, locate
from dolfinx_fosls.problems.boundary.supports import Bearing, Reaction
from dolfinx_fosls.problems.data.context import is_constant
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Term
from dolfinx_fosls.problems.spaces import H1, Hcurl, Hdiv

# As a share of the largest force through a facet.
_LEAST_REACTION = 1e-3
_ROUNDING = 1e-16


def data_misfits(discretization: Discretization, name: str) -> list[Term]:
    """The field's trace less its data, on each part where the space may not hold it. Collective."""
    context, domain = discretization.context, discretization.domain
    kind, field = discretization.formulation.fields[name], discretization.views[name]
    located = locate(kind.bcs, domain, domain.facets()) if kind.bcs else []
    bearing = facets_of([condition for condition in located if isinstance(condition, Reaction)])
    conditions = [c for c in located if not isinstance(c.on, Support | Bearing)]
    values = [condition.value for condition in conditions]
    # In H1, two constants that meet in a vertex make a jump.
    may_jump = isinstance(kind, H1) and any(
        not (is_constant(value) and np.all(np.equal(value, values[0]))) for value in values
    )
    if all(map(is_constant, values)) and not may_jump:
        return []
    normal, shape, terms = ufl.FacetNormal(domain.mesh), field.ufl_shape, []
    for condition in conditions:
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
        terms.append((misfit, facet_measure(domain, np.setdiff1d(place.indices, bearing))))
    return terms


def support_warning(discretization: Discretization, indicators: fem.Function) -> str | None:
    """What to say if the force of a support at a point or an edge rules the error. Collective."""
    comm, count = discretization.domain.comm, discretization.context.sizes.count
    squares = indicators.x.array[indicators.function_space.dofmap.list[:count, 0]] ** 2
    vertices = discretization.mesh.topology.connectivity(discretization.domain.dim, 0).array
    vertices = vertices.reshape(-1, discretization.domain.dim + 1)
    for name, fixed in discretization.essential.items():
        if not (ties := fixed.reactions):
            continue
        flux = discretization.functions[name]
        forces = ties.part_of(flux.x.array) - ties.values
        largest = comm.allreduce(np.abs(flux.x.array).max(initial=0), MPI.MAX)
        loaded = ties.dofs[np.abs(forces).max(axis=1) > _LEAST_REACTION * largest]
        near = la.vector(discretization.mesh.topology.index_map(0))
        near.array[vertices[np.isin(flux.function_space.dofmap.list, loaded).any(axis=1)]] = 1
        near.scatter_reverse(la.InsertMode.add)
        near.scatter_forward()
        there = squares @ near.array[vertices[:count]].any(axis=1)
        there, total = comm.allreduce(np.array([there, squares.sum()]))
        if there > max(total / 2, _ROUNDING):
            return (
                "a support at a point or along an edge bears a load, which has infinite energy: "
                "most of relative_error lies there and does not fall on finer meshes, and the "
                "body sinks further into the support on each; read stresses away from it"
            )
    return None
