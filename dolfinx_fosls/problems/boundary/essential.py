"""Essential conditions as fixed values of degrees of freedom."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems.boundary.conditions import Condition, locate
from dolfinx_fosls.problems.data import callables, sampling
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


@dataclass(frozen=True)
class FixedDofs:
    """Fixed degrees of freedom (local, unrolled, sorted, ghosts included) and their values."""

    dofs: np.ndarray
    values: np.ndarray


def constrain(context: Context, name: str, field: Space, space: fem.FunctionSpace) -> FixedDofs:
    """Impose a field's conditions. Where two meet, in a vertex or an edge, the later one wins."""
    domain = context.domain
    if not field.bcs:
        return FixedDofs(np.zeros(0, dtype=np.int32), np.zeros(0))
    conditions = locate(field.bcs, domain, domain.facets(None))
    block = space.dofmap.bs
    values = np.zeros(
        block * (space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts)
    )
    fixed = np.zeros(len(values), dtype=bool)
    for condition in conditions:
        domain.mesh.topology.create_connectivity(domain.dim - 1, domain.dim)
        blocks = fem.locate_dofs_topological(space, domain.dim - 1, condition.on.indices)
        dofs = (block * blocks[:, None] + np.arange(block)).ravel()
        fixed[dofs] = True
        label = f"the {type(condition).__name__} value for {name}"
        if is_zero_number(condition.value):
            values[dofs] = 0.0
        elif isinstance(field, Hdiv):
            values[dofs] = _normal_moments(context, field, space, condition, label, dofs)
        else:
            values[dofs] = _interpolate(context, field, space, condition.value, label, blocks)[dofs]
        if any_rank(domain.comm, not np.isfinite(values[dofs]).all()):
            raise InputError(f"{label} has NaN or infinite values")
    return FixedDofs(np.flatnonzero(fixed).astype(np.int32), values[fixed])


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
    shape = test.ufl_shape
    flux = context.facet_data(condition.value, label, facets, shape[:-1], shape)
    if flux.ufl_shape == shape:
        flux = ufl.dot(flux, normal)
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
    """The measure `ds` over local exterior `facets`, as subdomain 1."""
    topology = domain.mesh.topology
    topology.create_connectivity(domain.dim - 1, domain.dim)
    topology.create_connectivity(domain.dim, domain.dim - 1)
    owned = facets[facets < topology.index_map(domain.dim - 1).size_local].astype(np.int32)
    entities = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, owned)
    return ufl.Measure("ds", domain.mesh, subdomain_id=1, subdomain_data=[(1, entities)])
