"""The constant pressure, which an enclosed incompressible medium does not feel."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.mesh.connectivity import every_part_touches, label_parts
from dolfinx_fosls.problems.boundary.conditions import Boundary
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.data.context import Context, is_zero_number
from dolfinx_fosls.problems.forms.compiler import integrate


def add_identity(sigma: fem.Function, amount: float) -> None:
    """Add a multiple of the identity matrix to a stress with rows in H(div)."""
    identity = fem.Function(sigma.function_space)
    for row, unit in enumerate(np.eye(sigma.function_space.mesh.geometry.dim)):
        identity.sub(row).interpolate(lambda x, unit=unit: np.outer(unit, np.ones(x.shape[1])))
    sigma.x.array[:] += amount * identity.x.array
    sigma.x.scatter_forward()


def is_enclosed(boundary: Boundary) -> bool:
    """Whether the velocity is given everywhere; refuses several parts of which one is closed."""
    domain = boundary.domain
    if boundary.neumann:
        facets = np.concatenate([condition.on.indices for condition in boundary.neumann])
        if every_part_touches(domain, facets):
            return False
    elif label_parts(domain)[0] == 1:
        return True
    raise UnsupportedError(
        "the mesh has several parts, and one has its velocity given on its whole boundary, which "
        "leaves that part's pressure open: solve on it separately"
    )


def require_no_net_outflow(context: Context, boundary: Boundary) -> None:
    """Refuse velocities on the whole boundary that no incompressible flow can have."""
    mesh, totals = context.domain.mesh, np.zeros(3)
    for condition in boundary.dirichlet:
        if not is_zero_number(condition.value):
            facets, name = condition.on.indices, "the Dirichlet value for u"
            velocity = context.facet_data(condition.value, name, facets, (context.dim,))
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
