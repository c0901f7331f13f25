"""The part of a space-time residual that is uniform in space, which no diffusion evens out."""

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.solvers.preconditioning.cycles import node_coordinates


def uniform_share(
    discretization: Discretization, number: int, squares: np.ndarray, weights: np.ndarray
) -> float:
    """The weighted share of a residual's `squares` in Legendre polynomials of time. Collective."""
    mesh, comm = discretization.mesh, discretization.domain.comm
    residual = discretization.residuals[number]
    space = function_space(mesh, ("Lagrange", 1))
    form = residual.expression * ufl.TestFunction(space) * residual.measure(mesh)
    action = new_function(space).x
    fem.assemble_vector(action.array, compile_forms(mesh, [form])[0])
    action.scatter_reverse(la.InsertMode.add)
    times = np.interp(
        node_coordinates(space)[:, 0], discretization.domain.bounding_box[:, 0], (-1, 1)
    )
    polynomials = np.polynomial.legendre.legvander(times, len(weights) - 1)
    moments = comm.allreduce(action.array[: len(times)] @ polynomials)
    volume = comm.allreduce(discretization.context.sizes.volume.sum())
    total = comm.allreduce(squares.sum()) or 1.0
    return float((weights * (2 * np.arange(len(weights)) + 1)) @ moments**2 / (volume * total))
