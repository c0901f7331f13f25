"""Newest vertex bisection against `dolfinx.mesh.refine`, for the same marked cells.

Run as `python benchmarks/refinement.py`, also under mpirun. Each time includes the new mesh.
A fifth of the cells is marked: at random, or in one corner, which unbalances the ranks.

DOLFINx splits edges, so it is timed twice: with all edges of the marked cells (its usual use;
against d bisections a cell) and with each one's longest edge (against one bisection). It keeps
children on their parent's rank, and its edges are built before the clock starts.
"""

import argparse
import itertools
import statistics
import time

from mpi4py import MPI

import dolfinx
import numpy as np
from machine import hardware

import dolfinx_fosls as fosls

COMM = MPI.COMM_WORLD


def timed(work, repeats):
    """The median time of the slowest rank, and the last result."""
    times = []
    for _ in range(repeats):
        result = None
        COMM.Barrier()
        start = time.perf_counter()
        result = work()
        times.append(COMM.allreduce(time.perf_counter() - start, MPI.MAX))
    return statistics.median(times), result


def marked_cells(domain, pattern):
    cells = np.arange(domain.mesh.topology.index_map(domain.dim).size_local, dtype=np.int32)
    if pattern == "random":
        return cells[np.random.default_rng(COMM.rank).random(len(cells)) < 0.2]
    centres = dolfinx.mesh.compute_midpoints(domain.mesh, domain.dim, cells)
    return cells[centres.max(axis=1) < 0.2 ** (1 / domain.dim)]


def marked_edges(mesh, cells, longest_only):
    dim = mesh.topology.dim
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(1, dim)
    edges = mesh.topology.connectivity(dim, 1).array.reshape(-1, dim * (dim + 1) // 2)[cells]
    if longest_only:
        lengths = mesh.h(1, edges.ravel()).reshape(edges.shape)
        edges = edges[np.arange(len(edges)), lengths.argmax(axis=1)]
    return np.unique(edges)


def starting_mesh(dim, size, first):
    """About `size` cells with a tagged boundary: an initial mesh, or one from bisection."""
    make, cells_in_box = (fosls.rectangle, 2) if dim == 2 else (fosls.box, 6)
    if first:
        return make(round((size / cells_in_box) ** (1 / dim)))
    return fosls.refine(make(round((size / cells_in_box) ** (1 / dim) / 2)), bisections=dim)


def compare(dim, size, pattern, bisections, first, repeats):
    domain = starting_mesh(dim, size, first)
    cells = marked_cells(domain, pattern)
    edges = marked_edges(domain.mesh, cells, longest_only=bisections == 1)
    theirs, (mesh, *_) = timed(lambda: dolfinx.mesh.refine(domain.mesh, edges), repeats)
    their_cells = mesh.topology.index_map(dim).size_global
    del mesh
    # An initial mesh is labelled and sorted only once, so that cannot be repeated.
    ours, finer = timed(
        lambda: fosls.refine(domain, cells, bisections=bisections), 1 if first else repeats
    )
    return (
        f"{dim:2} {domain.num_cells:8} {'initial' if first else 'refined':>8} {pattern:>7} "
        f"{bisections:4} {their_cells:9} {theirs:7.2f} {finer.num_cells:9} {ours:7.2f} "
        f"{ours / theirs:6.2f} {1e6 * ours / finer.num_cells:8.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e5, 1e6])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    report = print if COMM.rank == 0 else lambda *_, **__: None
    report(f"{hardware()}; {COMM.size} ranks")
    report("                                    dolfinx.mesh.refine      fosls.refine")
    report(" d    cells     mesh   marks bis. new cells       s new cells       s  ratio  us/cell")
    for dim, size in itertools.product(arguments.dims, arguments.sizes):
        for case in [("random", 1, True), ("random", 1, False), ("corner", dim, False)]:
            report(compare(dim, size, *case, arguments.repeats), flush=True)


if __name__ == "__main__":
    main()
