"""Distributed newest vertex bisection."""

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.errors import InputError, warn
from dolfinx_fosls.mesh.bisection.closure import bisect
from dolfinx_fosls.mesh.bisection.lineage import (
    Lineage,
    is_refined,
    key_order,
    lineage_of,
    record_lineage,
    relabelled,
)
from dolfinx_fosls.mesh.curved.bending import cut_first, inner_bulges, too_coarse
from dolfinx_fosls.mesh.curved.untangling import settle
from dolfinx_fosls.mesh.domain import Domain, as_domain, to_patch, with_cells
from dolfinx_fosls.mesh.exchange import even_ranks, offset
from dolfinx_fosls.mesh.groups import is_integer, num_local
from dolfinx_fosls.mesh.patch import Patch

# Cells move between ranks once the fullest holds this much more than the mean.
_IMBALANCE = 1.05
# Of bisecting cells that are too thin to follow a curved shape in one piece.
_FURTHER_ROUNDS = 12


def refine(
    domain: Domain | dolfinx.mesh.Mesh, cells: ArrayLike | None = None, *, bisections: int = 1
) -> Domain:
    """Bisect cells, and as few others as keep the mesh conforming. Collective.

    The new mesh is nested in the old one, balanced over the ranks, and the same for any number
    of them. Tags and names pass to the children; `Domain.carry` brings Functions along. It has
    no ghost cells. On a curved domain, vertices then move onto the true shape, so the meshes
    near it are no longer nested.

    Args:
        domain: Any conforming mesh. It is left as it is.
        cells: Local indices of the cells to bisect; None for all. Ghosts are ignored.
        bisections: How often to bisect each. `domain.dim` times halves its edges.

    Raises:
        MeshError: A cell is too small for double precision to halve.
    """
    domain = as_domain(domain)
    return descendant(domain, bisected(domain, cells, bisections))


def bisected(domain: Domain, cells: ArrayLike | None, bisections: int) -> Patch:
    """The first half of `refine`: the new cells, on their parents' ranks."""
    with collective_errors(domain.comm):
        check_bisections(bisections)
        marked = owned_mask(domain, domain.cells() if cells is None else cells)
    if domain.has_fragile_marker:
        warn(
            "a boundary marker used on this mesh holds at some facets' vertices but not between "
            "them, so it will lose those facets once they are refined; select a curved boundary "
            "by its tag or by an inequality, or make the domain follow it"
        )
    pending = marked * np.int8(bisections)
    if not domain.is_curved:
        return bisect(domain.comm, ordered_patch(domain, pending=pending))
    bulges = inner_bulges(domain.mesh, to_patch(domain).data)
    patch = bisect(domain.comm, ordered_patch(domain, pending=pending, bulges=bulges))
    for _ in range(_FURTHER_ROUNDS):
        pending = too_coarse(patch).astype(np.int8)
        if not any_rank(domain.comm, pending.any()):
            break
        patch.data["pending"] = pending
        patch = bisect(domain.comm, patch)
    return patch


def descendant(domain: Domain, patch: Patch) -> Domain:
    """The second half of `refine`: the cells as a balanced Domain."""
    patch = _balanced(domain.comm, patch)
    mesh = patch.to_mesh(domain.comm)
    if domain.is_curved:
        settle(mesh, patch.data, domain.projections)
    finer = with_cells(domain, patch, mesh)
    record_lineage(finer.mesh, domain_lineage(domain).family, patch.data)
    return finer


def domain_lineage(domain: Domain) -> Lineage:
    """That of its mesh, unless a curved shape changes where that is cut first. Collective."""
    if not domain.is_curved or is_refined(domain.mesh):
        return lineage_of(domain.mesh)
    return relabelled(domain.mesh, cut_first(domain.mesh, to_patch(domain).data))


def check_bisections(bisections: int) -> None:
    """Refuse a number of bisections that is none, or that no memory would hold."""
    if not is_integer(bisections) or not 1 <= bisections <= 30:
        raise InputError(f"bisections must be an integer from 1 to 30, got {bisections!r}")


def owned_mask(domain: Domain, cells: ArrayLike) -> np.ndarray:
    """Whether each owned cell is among a user's local indices."""
    mask, cells = np.zeros(num_local(domain.mesh, domain.dim), bool), np.asarray(cells)
    if cells.size:
        if cells.dtype.kind not in "iu":
            raise InputError(
                f"cells must be integer indices, got {cells.dtype}; turn a mask into indices "
                "with np.flatnonzero, and a region with domain.cells"
            )
        if cells.min() < 0 or cells.max() >= len(mask):
            raise InputError(
                f"cells must be local indices below {len(mask)} on rank {domain.comm.rank}, "
                f"got {cells.min()} to {cells.max()}"
            )
        mask[cells] = True
    return mask[: domain.mesh.topology.index_map(domain.dim).size_local]


def ordered_patch(domain: Domain, **cell_data: np.ndarray) -> Patch:
    """The cells with their tags and lineage, sorted by key, their vertices in bisection order."""
    lineage, patch = domain_lineage(domain), to_patch(domain)
    patch.data |= {"key": lineage.key, "depth": lineage.depth, "kind": lineage.kind, **cell_data}
    if lineage.order is None:
        return patch
    patch = patch.reordered(lineage.order)
    roots = lineage.key[:, 0] >> (64 - lineage.depth).astype(np.uint64)
    patch = patch.moved(domain.comm, even_ranks(domain.comm, roots, domain.num_cells))
    return patch.take(key_order(patch.data["key"]))


def _balanced(comm: MPI.Comm, patch: Patch) -> Patch:
    """Shift the cuts between the ranks' runs of cells, if they have become uneven."""
    count = len(patch.cells)
    total, fullest = comm.allreduce(count), comm.allreduce(count, MPI.MAX)
    if fullest <= max(_IMBALANCE * total / comm.size, -(-total // comm.size)):
        return patch
    return patch.moved(comm, even_ranks(comm, np.arange(count) + offset(comm, count), total))
