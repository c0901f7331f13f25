"""The connected parts of a distributed mesh."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from dolfinx_fosls.mesh import Domain


def label_parts(domain: Domain) -> tuple[int, np.ndarray]:
    """The number of parts (cells joined through facets) and each local facet's part. Collective."""
    topology, comm = domain.mesh.topology, domain.comm
    topology.create_connectivity(domain.dim, domain.dim - 1)
    topology.create_connectivity(domain.dim - 1, domain.dim)
    index_map = topology.index_map(domain.dim - 1)
    size = index_map.size_local + index_map.num_ghosts
    facets = topology.connectivity(domain.dim, domain.dim - 1).array.reshape(-1, domain.dim + 1)
    count, labels = _components(np.repeat(facets[:, 0], domain.dim), facets[:, 1:].ravel(), size)

    # Only the facets between ranks travel; they join the ranks' local parts.
    counts = comm.allgather(count)
    labels = labels + sum(counts[: comm.rank])
    shared = np.asarray(topology.interprocess_facets(), dtype=np.int32)
    pairs = np.column_stack([index_map.local_to_global(shared), labels[shared]])
    pairs = np.concatenate(comm.allgather(pairs))
    _, first, same = np.unique(pairs[:, 0], return_index=True, return_inverse=True)
    count, merged = _components(pairs[:, 1], pairs[first[same], 1], sum(counts))
    return count, merged[labels]


def every_part_touches(domain: Domain, facets: np.ndarray) -> bool:
    """Whether each part has one of `facets`. Collective."""
    count, labels = label_parts(domain)
    return len(set(domain.comm.allreduce(np.unique(labels[facets]).tolist()))) == count


def _components(first: np.ndarray, second: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    if size == 0:
        return 0, np.zeros(0, dtype=np.int64)
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(csr_array(links), directed=False)
