"""The error estimate of any model, through its interpolant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems import H1, L2, Problem
from dolfinx_fosls.problems.boundary.cutting import CutSpace
from dolfinx_fosls.problems.boundary.ties import FixedDofs
from dolfinx_fosls.problems.data.sampling import physical_points
from dolfinx_fosls.problems.forms.compiler import compile_expression
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.formulation import Constrained, Constraint
from dolfinx_fosls.problems.forms.symbolic import nodes
from dolfinx_fosls.problems.problem import checked_problem
from dolfinx_fosls.solvers.audit import as_it_stands
from dolfinx_fosls.solvers.minimiser import minimise
from dolfinx_fosls.solvers.solution import Solution
from dolfinx_fosls.translate.estimation.models import CHUNK, Model
from dolfinx_fosls.translate.losses.tabulation import components, determinants, positive_rule

_INWARD = 1e-8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelEstimate(Solution):
    """The Solution that interpolates a model, and how far the model is from it.

    The estimate and the bound are about the interpolant. By the triangle inequality, the model's
    own error differs from the interpolant's by at most the distance.

    Attributes:
        distance: For each field that the model gives, the L2 norm of model minus interpolant.
        gradient_distance: Likewise for the gradient of each H1 field; empty if autograd cannot
            differentiate the model.
    """

    distance: Mapping[str, float]
    gradient_distance: Mapping[str, float]

    def __repr__(self) -> str:
        distances = ", ".join(f"{name} {value:.2g}" for name, value in self.distance.items())
        return f"{super().__repr__()[:-1]}, distance from the model: {distances}>"


def estimate(
    problem: Problem,
    domain: Any,
    model: Any,
    degree: int = 1,
    *,
    fields: Sequence[str] | None = None,
) -> ModelEstimate:
    """Estimate the error of any model of a problem's solution. Collective.

    The model is interpolated into the problem's spaces and given the essential values. Fields
    that it lacks are computed so as to minimise the functional, under the balance laws that
    bind them alone. Where a small functional may hide a large error, as in a slender body, the
    problem is also solved on this mesh, and `relative_error` covers the distance.

    Args:
        problem: What the model is meant to solve.
        domain: A mesh that resolves the model, as a `Domain` or a DOLFINx mesh.
        model: A torch module, or a callable on tensors or NumPy arrays, from points (n, d) to
            the fields side by side (n, components), matrices row by row. The same on all ranks.
        degree: Of the interpolant.
        fields: The fields that the model gives, in its order. By default those that a network
            of this package names, or else the problem's first ones, as many as it has outputs for.
    """
    discretization = checked_problem(problem).discretize(domain, degree)
    comm = discretization.domain.comm
    # Collective, and DOLFINx would ask for them where ranks without cells do not take part.
    discretization.mesh.topology.create_entity_permutations()
    with collective_errors(comm):
        sampler = Model(model)
    with sampler.evaluating():
        columns = _columns(discretization, sampler, fields)
        for name, place in columns.items():
            _interpolate(discretization, name, sampler, place)
        discretization.impose_essential()
        distances = _distances(discretization, sampler, columns)
    solved = {}
    if len(columns) < len(discretization.functions):
        solved = _complete(discretization, list(columns))
    solution = as_it_stands(discretization, **solved)
    return ModelEstimate(**vars(solution), distance=distances[0], gradient_distance=distances[1])


def _columns(discretization: Discretization, model: Model, fields: Any) -> dict[str, slice]:
    """The model's outputs for each field that it gives."""
    widths = {name: int(np.prod(f.ufl_shape)) for name, f in discretization.functions.items()}
    domain = discretization.domain
    cells = domain.cells()[:5]
    with collective_errors(domain.comm, "evaluating the model"):
        centres = physical_points(domain, cells, np.full((1, domain.dim), 1 / (domain.dim + 1)))
        outputs = model(centres[:, 0]).shape[1] if len(cells) else 0
    outputs = max(domain.comm.allgather(outputs))
    if fields is None and model.fields and set(model.fields) <= set(widths):
        fields = model.fields
    if fields is None:
        fields = list(widths)[: np.searchsorted(np.cumsum([*widths.values()]), outputs) + 1]
    names = [fields] if isinstance(fields, str) else fields
    listed = isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    if not listed or not 0 < len(set(names) & set(widths)) == len(names):
        raise InputError(f"fields must list some of {list(widths)}, each once; got {fields!r}")
    ends = np.cumsum([widths[name] for name in names]).tolist()
    if ends[-1] != outputs:
        raise InputError(
            f"the model has {outputs} outputs, but {list(names)} take {ends[-1]}; "
            f"the problem's fields have these numbers of components: {widths}"
        )
    return {name: slice(end - widths[name], end) for name, end in zip(names, ends, strict=True)}


def _interpolate(discretization: Discretization, name: str, model: Model, place: slice) -> None:
    function, domain = discretization.functions[name], discretization.domain
    target = function
    degree = function.ufl_element().embedded_superdegree
    if isinstance(discretization.formulation.fields[name], L2) and degree > 0:
        # Through nodes inside the cells, since the model may jump between them.
        element = basix.ufl.element(
            "DG",
            domain.mesh.basix_cell(),
            degree,
            basix.LagrangeVariant.gl_centroid,
            shape=function.ufl_shape or None,
        )
        target = new_function(function_space(domain.mesh, element))
    rows = [target]
    if target.ufl_element().is_mixed:
        rows = [target.sub(i) for i in range(target.ufl_element().num_sub_elements)]
    cells = domain.cells()
    reference = rows[0].function_space.element.interpolation_points
    if isinstance(function.function_space, CutSpace):  # Each side of a jump has its own values.
        reference = reference + _INWARD * (1 / (domain.dim + 1) - reference)
    points = physical_points(domain, cells, reference)
    with collective_errors(domain.comm, "evaluating the model"):
        if len(cells):
            values = model(points.reshape(-1, domain.dim))[:, place].T
            for row, part in zip(rows, np.split(values, len(rows)), strict=True):
                row.interpolate(lambda x, part=part: np.ascontiguousarray(part), cells)
    if target is not function:
        function.interpolate(target)
    function.x.scatter_forward()


def _distances(
    discretization: Discretization, model: Model, columns: dict[str, slice]
) -> tuple[dict[str, float], dict[str, float]]:
    """The L2 norms of model minus functions, and of its gradient for the H1 fields."""
    domain, mesh, functions = discretization.domain, discretization.mesh, discretization.functions
    smooth = [name for name in columns if isinstance(discretization.formulation.fields[name], H1)]
    outputs = [i for name in smooth for i in range(columns[name].start, columns[name].stop)]
    parts = [components(functions[name]) for name in columns]
    parts += [components(ufl.grad(functions[name])) for name in smooth]
    reference, weights = positive_rule(domain.dim, 2 * discretization.degree + 4)
    stacked = ufl.as_vector([entry for part in parts for entry in part])
    interpolant = compile_expression(mesh, stacked, reference)

    squares = np.zeros(len(stacked))
    owned = np.arange(mesh.topology.index_map(domain.dim).size_local, dtype=np.int32)
    step = max(1, CHUNK // len(weights))
    with collective_errors(domain.comm, "evaluating the model"):
        for start in range(0, len(owned), step):
            cells = owned[start : start + step]
            points = physical_points(domain, cells, reference).reshape(-1, domain.dim)
            theirs = model.with_gradients(points, outputs).reshape(len(cells), len(weights), -1)
            misfits = (theirs - interpolant.eval(mesh, cells)) ** 2
            squares += determinants(mesh, cells) @ (weights @ misfits)
    starts = np.cumsum([0, *map(len, parts[:-1])])
    norms = np.sqrt(np.add.reduceat(domain.comm.allreduce(squares), starts)).tolist()
    gradients = zip(smooth, norms[len(columns) :], strict=True)
    return dict(zip(columns, norms, strict=False)), {n: x for n, x in gradients if np.isfinite(x)}


def _complete(discretization: Discretization, given: list[str]) -> dict[str, Any]:
    """Minimise over the fields that are not given, and say how that was solved."""
    formulation, essential = discretization.formulation, dict(discretization.essential)
    functions = discretization.functions
    for name in given:
        values = functions[name].x.array
        discretization.essential[name] = FixedDofs(
            np.arange(len(values), dtype=np.int32), values.copy()
        )
    pinned = _still_open(discretization, given)
    conservative = formulation.conservative and _left_to(
        formulation.conservative, discretization, given
    )
    discretization.formulation = replace(
        formulation,
        conservative=conservative,
        iterated=None,
        error=None,
        gauge=None,
        pinned=pinned,
        redundancy=None,
    )
    details = minimise(discretization)[1]
    if formulation.gauge:
        regauged = {name: function.copy() for name, function in functions.items()}
        formulation.gauge(regauged)
        changed = [(regauged[name].x.array != functions[name].x.array).any() for name in given]
        if not any_rank(discretization.domain.comm, any(changed)):
            formulation.gauge(functions)
    discretization.formulation, discretization.essential = formulation, essential
    return details


def _left_to(whole: Constrained, discretization: Discretization, given: list[str]) -> Constrained:
    """Without the constraints that hold a given field, which may have left them no way to hold."""
    fixed = {id(discretization.functions[name]) for name in given}

    def is_free(constraint: Constraint) -> bool:
        element = constraint.space.element(discretization.mesh, discretization.degree)
        test = constraint.space.view(ufl.TestFunction(function_space(discretization.mesh, element)))
        return not any(id(node) in fixed for node in nodes(constraint.integrand(test)))

    stated = whole.constraints(**discretization.views)
    free = {name: constraint for name, constraint in stated.items() if is_free(constraint)}
    return replace(whole, constraints=lambda **_: free)


def _still_open(discretization: Discretization, given: list[str]) -> tuple[str, ...]:
    """The pinned fields whose null mode leaves all given fields alone; the gauge shows which."""
    formulation, pinned = discretization.formulation, []
    if formulation.gauge is None:
        return ()
    for name in formulation.pinned:
        if name not in discretization.spaces:  # A multiplier, whose mode moves no field.
            pinned.append(name)
            continue
        mode = {other: new_function(space) for other, space in discretization.spaces.items()}
        # A constant pressure, say, which the gauge removes together with the rest of its mode.
        mode[name].x.array[:] = 1
        formulation.gauge(mode)
        moved = name in given or any(mode[other].x.array.any() for other in given)
        if not any_rank(discretization.domain.comm, moved):
            pinned.append(name)
    return tuple(pinned)
