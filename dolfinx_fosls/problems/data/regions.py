"""Checks for data that is given as a dict by region."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain


def partition(domain: Domain, table: Mapping[Any, Any], name: str) -> list[np.ndarray]:
    """The cells of each key, which must cover the mesh exactly once. Collective."""
    keys = list(table)
    regions = [domain.cells(list(key) if isinstance(key, tuple) else key) for key in keys]
    owner = np.full(len(domain.cells()), -1)
    for i, cells in enumerate(regions):
        other = domain.comm.allreduce(int(owner[cells].max(initial=-1)), op=MPI.MAX)
        if other >= 0:
            raise InputError(f"{name} has two values where {keys[other]!r} and {keys[i]!r} overlap")
        owner[cells] = i
    if any_rank(domain.comm, (owner < 0).any()):
        raise InputError(f"{name} has no value on {_describe_cells(domain, owner < 0)}")
    return regions


def _describe_cells(domain: Domain, chosen: np.ndarray) -> str:
    for label in domain.cell_names:
        if any_rank(domain.comm, chosen[domain.cells(label)].any()):
            return f"region {label!r}"
    tags = domain.cell_tags
    local = [] if tags is None else np.unique(tags.values[chosen[tags.indices]]).tolist()
    numbers = sorted(set(domain.comm.allreduce(local)))
    return f"region {numbers[0]}" if numbers else "the cells that belong to no region"


def same_shape(pieces: list[Any], name: str) -> list[Any]:
    """Let scalars stand for multiples of the identity beside matrices."""
    shapes = [p.shape if isinstance(p, np.ndarray) else p.ufl_shape for p in pieces]
    widest = max(shapes, key=len)
    if len(set(shapes)) == 1:
        return pieces
    if len(widest) != 2 or set(shapes) != {(), widest}:
        raise InputError(f"{name} has values of different shapes: {sorted(set(shapes))}")
    identity = np.eye if isinstance(pieces[0], np.ndarray) else ufl.Identity
    return [p if s else p * identity(widest[0]) for p, s in zip(pieces, shapes, strict=True)]
