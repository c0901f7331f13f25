"""Making a current free of divergence, as Ampere's law demands where c = 0."""

from contextlib import ExitStack

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import InputError, SolverError, warn
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.data.coefficients import Coefficient, on_cells
from dolfinx_fosls.problems.data.context import Context, is_zero_number
from dolfinx_fosls.problems.forms.compiler import compile_forms, integrate
from dolfinx_fosls.problems.forms.residuals import data_degree
from dolfinx_fosls.problems.forms.symbolic import Expr

# Shares of the current's L2 norm. The facets of a coarsely meshed coil cause a few percent.
_NOTABLE, _GROSS = 0.1, 0.5
# How much better than the coil a conductor, or a Dirichlet wall, carries a current away.
_SHORT_CIRCUIT = 1e5
_ROUNDING = 1e-12


def closed_current(
    context: Context, f: Expr, c: Coefficient, mu: Coefficient, boundary: Boundary
) -> Expr:
    """f less the gradient that takes its divergence away, within the cells that carry f.

    Spread any further, that correction would magnetise iron that no current touches. A current
    may end on a conductor or a Dirichlet wall, if as much leaves that one as enters. Collective.

    Raises:
        InputError: The correction is most of f.
    """
    domain, mesh = context.domain, context.domain.mesh
    insulates = c.highest <= 0
    driven = [part for part in boundary.neumann if not is_zero_number(part.value)]
    carries = insulates & (bool(driven) | context.values(f).any(axis=(1, 2)))
    if not any_rank(domain.comm, carries.any()):
        return f

    space = function_space(mesh, ("Lagrange", context.degree))
    trial, test = (ufl.grad(ufl.Argument(space, number)) for number in (1, 0))
    ease, normal = carries * mu.low / mu.highest, ufl.FacetNormal(mesh)
    matrix = on_cells(mesh, ease + _SHORT_CIRCUIT * ~insulates) * ufl.dot(trial, test) * ufl.dx
    if boundary.dirichlet:
        walls = facet_measure(domain, np.concatenate([d.on.indices for d in boundary.dirichlet]))
        along = ufl.dot(ufl.cross(trial, normal), ufl.cross(test, normal))
        matrix += context.number(_SHORT_CIRCUIT * context.length(None)) * along * walls
    dx = ufl.dx(degree=2 * max(data_degree(f, context.degree), context.degree))
    loads, sizes = [ufl.dot(f, test) * dx], [on_cells(mesh, insulates) * ufl.dot(f, f) * dx]
    for part in driven:
        field = context.facet_data(part.value, "the Neumann value for sigma", part.on.indices, (3,))
        ds = facet_measure(domain, part.on.indices)(1, degree=2 * context.degree + 4)
        loads.append(ufl.dot(ufl.cross(field, normal), test) * ds)
        sizes.append(ufl.dot(field, field) / context.number(context.length(None)) * ds)

    potential = _solve(space, *compile_forms(mesh, [matrix, *loads]))
    correction = on_cells(mesh, ease) * ufl.grad(potential)
    removed, *given = integrate(mesh, [ufl.dot(correction, correction) * dx, *sizes])
    if not np.isfinite(removed + sum(given)):
        raise context.blame_non_finite()
    _judge(np.sqrt(removed / (sum(given) or 1.0)))
    return f - correction


def _judge(imbalance: float) -> None:
    finding = (
        "where c = 0 the current f must be free of divergence, but "
        f"{percentage(imbalance)} of it does not close"
    )
    if imbalance > _GROSS:
        raise InputError(
            f"{finding}: let it run in loops, or into a Dirichlet wall or a conductor that leads "
            "it back, or let Neumann values match the current through their facets"
        )
    if imbalance > _NOTABLE:
        warn(f"{finding}, and that part was removed; check f, or mesh the coil more finely")


def _solve(space: fem.FunctionSpace, matrix: fem.Form, *loads: fem.Form) -> fem.Function:
    """On the degrees of freedom that the matrix touches. It is zero on the others."""
    result, comm = new_function(space), space.mesh.comm
    for load in loads:
        fem.assemble_vector(result.x.array, load)
    result.x.scatter_reverse(la.InsertMode.add)
    with ExitStack() as stack:

        def own[T: PETSc.Object](petsc_object: T) -> T:
            stack.callback(petsc_object.destroy)
            return petsc_object

        whole = own(assemble_matrix(matrix))
        whole.assemble()
        diagonal = own(whole.getDiagonal())
        touched = np.flatnonzero(diagonal.array_r > 0)
        diagonal.scale(1 + _ROUNDING)  # Each connected part has a free constant.
        whole.setDiagonal(diagonal)
        rows = (whole.getOwnershipRange()[0] + touched).astype(PETSc.IntType)
        chosen = own(PETSc.IS().createGeneral(rows, comm=comm))
        part = own(whole.createSubMatrix(chosen, chosen))
        part.setOption(PETSc.Mat.Option.SPD, True)
        factors = own(PETSc.PC().create(comm))
        factors.setOperators(part)
        factors.setType("cholesky")
        factors.setFactorSolverType("mumps")
        factors.setUp()
        if factors.getFailedReason():
            raise SolverError("the direct solver failed while checking the divergence of f")
        rhs, values = map(own, part.createVecs())
        rhs.array_w[:] = result.x.array[touched]
        factors.apply(rhs, values)
        result.x.array[:] = 0
        result.x.array[touched] = values.array_r
    result.x.scatter_forward()
    return result
