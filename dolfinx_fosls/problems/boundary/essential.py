"""Essential conditions as fixed values of degrees of freedom."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.domain import cell_facets
from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems.boundary.cutting import cut_open
from dolfinx_fosls.problems.boundary.kinds import Condition, Jump, Pressure
from dolfinx_fosls.problems.boundary.locating import Support, locate
from dolfinx_fosls.problems.boundary.planes import facet_dofs, sides_of
from dolfinx_fosls.problems.boundary.supports import Reaction, release
from dolfinx_fosls.problems.boundary.ties import Demand, FixedDofs, combine, simplified
from dolfinx_fosls.problems.data import callables, sampling
from dolfinx_fosls.problems.data.callables import Shape
from dolfinx_fosls.problems.data.context import (
    Context,
    Data,
    constant_array,
    is_constant,
    is_zero_number,
)
from dolfinx_fosls.problems.forms.compiler import compile_expression, compile_forms
from dolfinx_fosls.problems.forms.residuals import data_degree
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.spaces import H1, Hdiv, Space


def with_jumps(field: Space, space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space, cut open where the field may jump. Collective."""
    jumps = [condition for condition in field.bcs if isinstance(condition, Jump)]
    return cut_open(space, jumps[0].on.indices) if jumps else space


def constrain(context: Context, name: str, field: Space, space: fem.FunctionSpace) -> FixedDofs:
    """Impose a field's conditions. Where two meet, in a vertex or an edge, the later one wins."""
    domain = context.domain
    conditions = locate(field.bcs, domain, domain.facets(None)) if field.bcs else []
    bearings = [condition.on for condition in conditions if isinstance(condition, Reaction)]
    setting = [condition for condition in conditions if not isinstance(condition, Reaction | Jump)]
    demands = [_demand(context, name, field, space, condition) for condition in setting]
    if not demands:
        return FixedDofs(np.zeros(0, dtype=np.int32), np.zeros(0))
    if bearings:
        ties, lifted = release(domain, space, combine(demands), bearings)
        return replace(simplified(domain.comm, ties), reactions=lifted)
    if any(condition.on.directions is not None for condition in setting):
        return simplified(domain.comm, combine(demands))
    dofs, values = (np.concatenate([d[i].ravel() for d in reversed(demands)]) for i in (0, 1))
    dofs, last = np.unique(dofs, return_index=True)
    return FixedDofs(dofs.astype(np.int32), values[last])


def _demand(
    context: Context, name: str, field: Space, space: fem.FunctionSpace, condition: Condition
) -> Demand:
    """In blocks: the components at a node, or in H(div) all that lies on a facet."""
    domain, place, block = context.domain, condition.on, space.dofmap.bs
    label = f"the {type(condition).__name__} value for {name}"
    if isinstance(field, Hdiv):
        dofs = facet_dofs(space, sides_of(domain, place.indices))
    else:
        dim, entities = domain.dim - 1, place.indices
        if isinstance(place, Support):
            dim, entities = place.dim, place.entities
        domain.mesh.topology.create_connectivity(dim, domain.dim)
        nodes = fem.locate_dofs_topological(space, dim, entities)
        dofs = block * nodes[:, None] + np.arange(block)
    directions = np.eye(dofs.shape[1])
    if place.directions is not None:
        count = place.directions.shape[1]
        if not isinstance(field, H1 | Hdiv) or field.shape[:1] != (count,):
            raise InputError(
                f"{label} has {count} components, of which some are None: {name} "
                "must be a vector of that length in H1, or have as many rows in H(div)"
            )
        directions = np.kron(place.directions, np.eye(dofs.shape[1] // count))
    if is_zero_number(condition.value):
        values = np.zeros(dofs.shape)
    elif isinstance(field, Hdiv):
        values = _normal_moments(context, field, space, condition, label, dofs)
    else:
        values = _interpolate(context, field, space, condition.value, label, nodes)[dofs]
    if any_rank(domain.comm, not np.isfinite(values).all()):
        raise InputError(f"{label} has NaN or infinite values")
    return Demand(dofs, values, directions)


def normal_flux(context: Context, condition: Condition, label: str, shape: Shape) -> Expr:
    """What a located condition gives for the normal part of a flux of this shape."""
    facets, normal = condition.on.indices, ufl.FacetNormal(context.domain.mesh)
    if isinstance(condition, Pressure):
        if shape != (context.dim,) * 2:
            raise InputError(f"{label} needs a stress, but that field has the shape {shape}")
        return -context.facet_data(condition.value, label, facets) * normal
    flux = context.facet_data(condition.value, label, facets, shape[:-1], shape)
    return ufl.dot(flux, normal) if flux.ufl_shape == shape else flux


def _interpolate(
    context: Context,
    field: Space,
    space: fem.FunctionSpace,
    value: Data,
    label: str,
    blocks: np.ndarray,
) -> np.ndarray:
    function = new_function(space)
    shape = field.view(function).ufl_shape
    if isinstance(field, H1) and is_constant(value):
        function.x.array.reshape(-1, *shape)[:] = constant_array(value, label, [shape])
        return function.x.array
    # By degrees of freedom, not by facets: their owner may touch the boundary in a vertex only.
    cells = np.flatnonzero(np.isin(space.dofmap.list, blocks).any(axis=1)).astype(np.int32)
    plain_callable = callable(value) and not isinstance(value, ufl.core.expr.Expr | Mapping)
    if (
        isinstance(field, H1)
        and plain_callable
        and callables.as_symbolic(value, context.domain) is None
    ):
        reference = space.element.interpolation_points
        points = sampling.physical_points(context.domain, cells, reference)
        nodes = space.dofmap.list[cells]
        wanted = np.isin(nodes, blocks)
        with collective_errors(context.domain.comm, f"evaluating {label}"):
            if wanted.any():
                samples = callables.sample(value, points[wanted], [shape], label)
                function.x.array.reshape(-1, *shape)[nodes[wanted]] = samples
    else:
        expression = context.trace_data(value, label, cells, shape)
        rows = [(function, expression)]
        if space.ufl_element().is_mixed:
            rows = [(function.sub(i), expression[i, :]) for i in range(shape[0])]
        for row, data in rows:
            points = row.function_space.element.interpolation_points
            row.interpolate(compile_expression(space.mesh, data, points), cells)
    function.x.scatter_forward()
    return function.x.array


def _normal_moments(
    context: Context,
    field: Space,
    space: fem.FunctionSpace,
    condition: Condition,
    label: str,
    dofs: np.ndarray,
) -> np.ndarray:
    """Project the normal trace in L2, which keeps each facet's total flux exact.

    Basix's facet moments are orthogonal, so the facet mass matrix equals its row sums.
    """
    domain, facets = context.domain, condition.on.indices
    normal = ufl.FacetNormal(domain.mesh)
    test = field.view(ufl.TestFunction(space))
    flux = normal_flux(context, condition, label, test.ufl_shape)
    ones = new_function(space)
    ones.x.array[:] = 1.0
    ds = facet_measure(domain, facets)
    degree = data_degree(flux, context.degree) + context.degree

    def moments(trace: Expr, measure: ufl.Measure) -> np.ndarray:
        (form,) = compile_forms(domain.mesh, [ufl.inner(trace, ufl.dot(test, normal)) * measure])
        vector = new_function(space).x
        fem.assemble_vector(vector.array, form)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array[dofs]

    return moments(flux, ds(1, degree=degree)) / moments(ufl.dot(field.view(ones), normal), ds(1))


def facet_measure(domain: Domain, facets: np.ndarray) -> ufl.Measure:
    """The measure `ds` over local `facets`, as subdomain 1; inner ones count from both sides."""
    topology = domain.mesh.topology
    topology.create_connectivity(domain.dim - 1, domain.dim)
    owned = cell_facets(domain.mesh)[: topology.index_map(domain.dim).size_local]
    entities = np.argwhere(np.isin(owned, facets)).astype(np.int32).ravel()
    return ufl.Measure("ds", domain.mesh, subdomain_id=1, subdomain_data=[(1, entities)])
