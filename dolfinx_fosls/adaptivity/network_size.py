"""The size of the network that `to_torch` would build, without torch and without gathering."""

from collections.abc import Iterator, Mapping
from math import comb
from typing import Any

import numpy as np
from dolfinx import fem, la

from dolfinx_fosls.common.monomials import elevation, product_layers


def network_size(fields: Mapping[str, fem.Function]) -> int:
    """The number of structurally non-zero weights of `to_torch(fields)`. Collective.

    It bounds `to_torch(fields).size`, which does not count weights that happen to be 0: those
    of facets parallel to an axis, and of vanishing values or gradients. On a mesh in general
    position with generic Lagrange coefficients the two are equal; on the stock meshes the bound
    is up to a third larger. Cells that touch across a slit, a few weights each, are not counted.
    """
    mesh = next(iter(fields.values())).function_space.mesh
    d = mesh.topology.dim
    cells = mesh.topology.index_map(d).size_global
    outputs = [k for f in fields.values() for k in _degrees(f.function_space.ufl_element())]
    degree = max(outputs)
    # Layer by layer, as in nn.constructions.gated: facets, cells, selection.
    each = (d + 1) ** 2 + (d + 2) + 1
    once = _touching_pairs(mesh)
    if degree == 0:
        each += len(outputs)
    else:
        once += 3 * 2 * d  # Carrying x.
        each += 1 + 2 + 4 * d  # The selection's bias, the gate, the local coordinates.
    if degree == 1:
        each += sum(d + 1 if k else 1 for k in outputs)
    elif degree > 1:
        products, readout = product_layers(d, degree)
        each += len(products[0]) * (d + 1) + sum(np.count_nonzero(w) for w in products[1:])
        each += sum(
            np.count_nonzero((elevation(d, k, degree) @ readout).any(axis=0)) for k in outputs
        )
    return int(cells * each + once)


def _degrees(element: Any) -> Iterator[int]:
    """The polynomial degree of each component."""
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _degrees(part)
    else:
        yield from [element.embedded_superdegree] * int(np.prod(element.reference_value_shape))


def _touching_pairs(mesh: Any) -> int:
    """Pairs of cells with a common vertex.

    What two such cells share is a simplex, whose vertices - edges + faces is 1. So it is
    enough to count the pairs around each vertex, edge and face, with alternating signs.
    """
    topology, d = mesh.topology, mesh.topology.dim
    owned, total = topology.index_map(d).size_local, 0
    for dim in range(d):
        topology.create_entities(dim)
        topology.create_connectivity(d, dim)
        around = la.vector(topology.index_map(dim))
        entities = topology.connectivity(d, dim).array[: owned * comb(d + 1, dim + 1)]
        around.array[:] = np.bincount(entities, minlength=len(around.array))
        around.scatter_reverse(la.InsertMode.add)
        counts = around.array[: topology.index_map(dim).size_local].astype(np.int64)
        total += (-1) ** dim * int((counts * (counts - 1) // 2).sum())
    return int(mesh.comm.allreduce(total))
