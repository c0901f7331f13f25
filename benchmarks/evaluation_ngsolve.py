"""NGSolve's side of evaluation.py: `python evaluation_ngsolve.py GIVEN.npz RESULT.npz`."""

import sys
import time

import ngsolve
import numpy as np
from netgen import meshing


def measure(vertices, cells, values, points):
    dim = vertices.shape[1]
    raw = meshing.Mesh(dim=dim)
    raw.AddPoints(np.pad(vertices, ((0, 0), (0, 3 - dim))))
    raw.AddElements(dim=dim, index=raw.AddRegion("domain", dim=dim), data=cells, base=0)
    mesh = ngsolve.Mesh(raw)
    function = ngsolve.GridFunction(ngsolve.H1(mesh, order=1))
    function.vec.FV().NumPy()[:] = values
    coordinates = list(np.ascontiguousarray(points.T))
    function(mesh(*(c[:10] for c in coordinates)))  # Builds the search tree.
    start = time.perf_counter()
    found = function(mesh(*coordinates))
    return time.perf_counter() - start, found


def main(given, result):
    with np.load(given) as data:
        vertices, cells, values, points = (
            data[k] for k in ("vertices", "cells", "values", "points")
        )
    # Netgen's orientation: triangles anticlockwise, tetrahedra left-handed.
    volumes = np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]])
    flipped = volumes * (-1) ** vertices.shape[1] < 0
    cells[flipped, :2] = cells[flipped, 1::-1]
    ngsolve.SetNumThreads(1)
    # Its tree depends on the order of the cells: take the faster of two.
    orders = (cells, np.random.default_rng(0).permutation(cells))
    best = min(orders, key=lambda order: measure(vertices, order, values, points[:10000])[0])
    seconds, found = measure(vertices, best, values, points)
    np.savez(result, seconds=seconds, values=found)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
