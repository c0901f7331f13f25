"""Von Mises's equivalent stress."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem

from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.physics.elastic.material import Material


def von_mises(
    context: Context, material: Material, functions: Mapping[str, fem.Function]
) -> fem.Function:
    """It is no polynomial, so this is its interpolant in DG_k, whose nodes include the vertices."""
    mesh, dim, count = context.domain.mesh, context.dim, context.sizes.count
    result = new_function(function_space(mesh, ("DG", context.degree)), "von_mises")
    nodes = result.function_space.dofmap.list[:count]
    stress = np.zeros((3, 3, *nodes.shape))
    # Interpolation is exact for the rows, and unlike an Expression it compiles nothing.
    row = new_function(function_space(mesh, ("DG", context.degree, (dim,))))
    for i in range(dim):
        row.interpolate(functions["sigma"].sub(i))
        stress[i, :dim] = row.x.array.reshape(-1, dim).T[:, row.function_space.dofmap.list[:count]]
    if (hoop := functions.get("hoop_stress")) is not None:
        stress[2, 2] = hoop.x.array[hoop.function_space.dofmap.list[:count]]
    elif material.is_plane_strain:
        points = result.function_space.element.interpolation_points
        lam, mu, strain = (
            context.values(value, points)
            for value in (material.lam.value, material.mu.value, material.thermal_strain)
        )
        stress[2, 2] = (lam * np.trace(stress) / 2 - mu * (3 * lam + 2 * mu) * strain) / (lam + mu)
    deviator = (stress + stress.swapaxes(0, 1)) / 2
    deviator[range(3), range(3)] -= np.trace(stress) / 3
    result.x.array[nodes] = np.sqrt(1.5 * np.einsum("ijcn,ijcn->cn", deviator, deviator))
    result.x.scatter_forward()
    return result
