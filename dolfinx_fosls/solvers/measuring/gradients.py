"""The part of the error in H(curl) that is a gradient, which no curl reveals."""

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.boundary.conditions import locate
from dolfinx_fosls.problems.data.coefficients import Coefficient
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.residuals import load_degree
from dolfinx_fosls.problems.forms.symbolic import Expr


def gradient_error(
    discretization: Discretization, name: str, residual: Expr, mass: Coefficient
) -> np.ndarray:
    """The squared dual norm of `residual` on gradients, on each owned cell. Collective.

    It is tested with the potentials of the next degree. It vanishes on those of the field's own
    degree, so what is left is rough, and the diagonal of their matrix measures it well.
    """
    domain, sizes = discretization.domain, discretization.context.sizes
    space = function_space(domain.mesh, ("Lagrange", discretization.degree + 1))
    integrand = ufl.dot(residual, ufl.grad(ufl.TestFunction(space)))
    dx = ufl.dx(degree=load_degree(integrand, discretization.degree, domain.dim))
    action, diagonal = new_function(space).x, new_function(space).x
    fem.assemble_vector(action.array, compile_forms(domain.mesh, [integrand * dx])[0])

    points, weights = basix.make_quadrature(domain.mesh.basix_cell(), 2 * discretization.degree)
    slopes = space.element.basix_element.tabulate(1, points)[1:, :, :, 0]
    reference = np.einsum("aqi,bqi,q->abi", slopes, slopes, weights / weights.sum())
    metric = np.einsum("adc,bdc->cab", sizes.inverse_jacobian, sizes.inverse_jacobian)
    energies = np.tensordot(metric, reference) * (sizes.volume * mass.lowest)[:, None]
    dofs = space.dofmap.list[: sizes.count]
    diagonal.array[:] = np.bincount(dofs.ravel(), energies.ravel(), len(diagonal.array))
    for vector in (action, diagonal):
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    for condition in locate(discretization.formulation.fields[name].bcs, domain, domain.facets()):
        action.array[fem.locate_dofs_topological(space, domain.dim - 1, condition.on.indices)] = 0
    # Where the mass vanishes, a gradient has no energy.
    amounts = action.array / np.where(diagonal.array > 0, diagonal.array, np.inf)
    return (energies * amounts[dofs] ** 2).sum(axis=1)
