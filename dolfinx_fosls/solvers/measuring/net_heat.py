"""The part of a space-time residual that is uniform in space, which no diffusion evens out."""

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.residuals import Residual
from dolfinx_fosls.solvers.preconditioning.cycles import node_coordinates

# Faster changes cancel before the mean of u can follow them.
_HIGHEST_DEGREE = 3


def uniform_square(discretization: Discretization, residual: Residual) -> float:
    """The squared norm of its projection on the low polynomials of time. Collective."""
    mesh, comm = discretization.mesh, discretization.domain.comm
    space = function_space(mesh, ("Lagrange", 1))
    form = residual.expression * ufl.TestFunction(space) * residual.measure(mesh)
    action = new_function(space).x
    fem.assemble_vector(action.array, compile_forms(mesh, [form])[0])
    action.scatter_reverse(la.InsertMode.add)
    times = np.interp(node_coordinates(space)[:, 0], discretization.domain.bounding_box[:, 0], (-1, 1))
    polynomials = np.polynomial.legendre.legvander(times, _HIGHEST_DEGREE)
    moments = comm.allreduce(action.array[: len(times)] @ polynomials)
    volume = comm.allreduce(discretization.context.sizes.volume.sum())
    return float((2 * np.arange(len(moments)) + 1) @ moments**2 / volume)
