"""Incompressibility: the balance of mass, and the constant pressure of an enclosed medium."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.mesh.connectivity import every_part_touches, label_parts
from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.data.context import Context, is_zero_number
from dolfinx_fosls.problems.forms.compiler import integrate
from dolfinx_fosls.problems.forms.formulation import Constraint
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.spaces import H1, L2

# By dimension. In 3D the cells' balances can contradict each other and the boundary values, and
# the multiplier then grows by the inverse of this on every pass.
_DAMPING = {2: 1e-11, 3: 1e-7}
_SMOOTHING = 1e-3


def add_identity(sigma: fem.Function, amount: float) -> None:
    """Add a multiple of the identity matrix to a stress with rows in H(div)."""
    identity = new_function(sigma.function_space)
    for row, unit in enumerate(np.eye(sigma.function_space.mesh.geometry.dim)):
        identity.sub(row).interpolate(lambda x, unit=unit: np.outer(unit, np.ones(x.shape[1])))
    sigma.x.array[:] += amount * identity.x.array
    sigma.x.scatter_forward()


def is_enclosed(boundary: Boundary) -> bool:
    """Whether u . n is given everywhere; refuses several parts of which one is closed."""
    domain = boundary.domain
    if not boundary.is_enclosed():
        if every_part_touches(domain, boundary.openings(), boundary.walls):
            return False
    elif label_parts(domain, boundary.walls)[0] == 1:
        return True
    raise UnsupportedError(
        "the mesh has several parts, or inner walls divide it, and one part has its velocity given "
        "all around, which leaves its pressure open: solve on it separately"
    )


def require_no_net_outflow(context: Context, boundary: Boundary) -> None:
    """Refuse velocities on the whole boundary that no incompressible flow can have."""
    mesh, totals = context.domain.mesh, np.zeros(3)
    for condition in boundary.dirichlet:
        if not is_zero_number(condition.value):
            facets, name = condition.on.indices, "the Dirichlet value for u"
            velocity = context.facet_data(condition.value, name, facets, (context.dim,))
            if (rows := condition.on.directions) is not None:
                velocity = ufl.dot(context.number(rows.T @ rows), velocity)
            flux = ufl.dot(velocity, ufl.FacetNormal(mesh))
            ds = facet_measure(context.domain, facets)(1, degree=8)
            speed = ufl.sqrt(ufl.dot(velocity, velocity))
            totals += integrate(mesh, [flux * ds, abs(flux) * ds, speed * ds])
    net, through, along = totals
    # Polygons that stand for curved walls leave a small imbalance, which is no mistake.
    if abs(net) > 0.05 * through + 0.005 * along:
        raise InputError(
            f"the Dirichlet values have the net outflow {net:.3g}, which contradicts div u = 0; "
            "leave an outlet without a Dirichlet condition"
        )


def mass_balance(context: Context, u: Expr, nu: Expr, enclosed: bool) -> Constraint:
    """div u = 0 against cell means; against P1 at degree 1, where those would lock.

    Those against P1 nearly follow from each other, so they give way a little between neighbours.
    Their sum, the balance of all inflow and outflow, is exact.
    """
    mesh, defect = context.domain.mesh, ufl.div(u)
    if enclosed:
        # The boundary values fix the net outflow, and interpolating them may have left a little.
        net, volume = integrate(mesh, [defect * ufl.dx, 1 * ufl.dx(mesh)])
        defect -= context.number(net / volume)

    def damping(q: Expr, v: Expr) -> Expr:
        return _DAMPING[context.dim] * q * v / nu

    def smoothing(q: Expr, v: Expr) -> Expr:
        # In reference coordinates, which suits stretched cells too.
        slopes = (ufl.dot(ufl.grad(w), ufl.Jacobian(mesh)) for w in (q, v))
        return _SMOOTHING * _edge_product(*slopes) / nu

    if context.degree == 1:
        return Constraint(H1(), lambda v: defect * v, smoothing, damping)
    return Constraint(L2(degree=0), lambda v: defect * v, damping=damping)


def _edge_product(first: Expr, second: Expr) -> Expr:
    """The sum over a cell's edges of two functions' changes along them, from reference slopes."""
    sums = [sum(slopes[i] for i in range(len(slopes))) for slopes in (first, second)]
    return (len(first) + 1) * ufl.dot(first, second) - sums[0] * sums[1]
