"""Our time, with the flux and the error included, over that of Galerkin's method for u alone.

Usage: python rivals.py [CASE ...] [--repeats 3]

All run on one rank and one thread, in turn, with forms cached. The adaptive cases need NGSolve:
set NGSOLVE_PYTHON to an interpreter that has it.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

from mpi4py import MPI  # noqa: F401

import galerkin_peer
import numpy as np
import ufl
from dolfinx import fem
from machine import hardware
from solve import HERE, NGSOLVE, has_ngsolve, run
from solve_dolfinx import save_mesh, timed

import dolfinx_fosls as fosls
from dolfinx_fosls.solvers.minimiser import ALGEBRAIC_TOL

WEIGHT, MODULI = (0.0, 0.0, -1.0), (1.5, 1.0)


def beam(n):
    return fosls.box((20 * n, n, n), upper=(20, 1, 1))


# The family of meshes, cells per side, degree, and the Lame parameters for elasticity
SAME_MESH = {
    "poisson2d-1": (fosls.rectangle, 500, 1, None),
    "poisson2d-2": (fosls.rectangle, 250, 2, None),
    "poisson2d-3": (fosls.rectangle, 170, 3, None),
    "poisson3d-1": (fosls.box, 42, 1, None),
    "poisson3d-2": (fosls.box, 24, 2, None),
    "poisson3d-3": (fosls.box, 16, 3, None),
    "cube": (fosls.box, 12, 2, MODULI),
    "beam": (beam, 4, 2, MODULI),
}
# The first mesh, degree, the true error to reach, and the degree and accuracy of the reference
ADAPTIVE = {
    "l-shape": (fosls.l_shape, 3, 1e-5, (5, 1e-6)),
    "fichera": (fosls.fichera, 2, 2e-2, (4, 1e-2)),
}


def on_the_same_mesh(family, n, degree, moduli, repeats):
    source, where = (WEIGHT, "left") if moduli else (1.0, None)
    bcs = [fosls.Dirichlet(0.0, on=where)]
    problem = fosls.Poisson(source, bcs=bcs, conservative=True)
    if moduli:
        problem = fosls.Elasticity(source, *moduli, bcs=bcs)
    peer = partial(galerkin_peer.solve, degree=degree, source=source, where=where, moduli=moduli)
    fosls.solve(problem, family(2), degree, "iterative")
    peer(family(2), rtol=1e-3, setup="default")

    times = {name: [] for name in ("ours", *galerkin_peer.SETUPS)}
    for _ in range(repeats):
        seconds, ours = timed(partial(fosls.solve, problem, family(n), degree))
        times["ours"].append(seconds)
        # The peer is told our error, and iterates just as far below it as we do.
        rtol = ALGEBRAIC_TOL * ours.relative_error
        for setup in galerkin_peer.SETUPS:
            seconds, (u, _) = timed(partial(peer, family(n), rtol=rtol, setup=setup))
            times[setup].append(seconds)
            sizes = [fem.assemble_scalar(fem.form(v**2 * ufl.dx)) for v in (u, ours["u"])]
            if abs(sizes[0] / sizes[1] - 1) > 1e-2:
                raise RuntimeError(f"the solutions differ: squared norms {sizes}")
    own = median(times.pop("ours"))
    best = min(times, key=lambda setup: median(times[setup]))
    print(
        f"{ours.num_dofs:9} unknowns {own:6.2f} s ({ours.iterations} iterations); Galerkin "
        f"{median(times[best]):5.2f} s ({best}); ratio {own / median(times[best]):.2f}"
    )


def energy_gain(solution):
    """The exact solution's squared norm less that of the error."""
    u = solution["u"]
    return fem.assemble_scalar(fem.form((2 * u - ufl.grad(u) ** 2) * ufl.dx))


def our_adaptive_run(first, degree, energy, target):
    seconds, start = 0.0, time.perf_counter()
    levels = fosls.adapt_levels(fosls.Poisson(1.0), first(), degree, accuracy=1e-9, progress=False)
    for count, solution in enumerate(levels, 1):
        seconds += time.perf_counter() - start
        if (error := np.sqrt(energy - energy_gain(solution))) <= target:
            cells = solution.domain.num_cells
            return {"seconds": seconds, "error": error, "cells": cells, "levels": count}
        start = time.perf_counter()
    raise RuntimeError("the run ended before it reached the target")


def adaptive(first, degree, target, reference, repeats):
    if not has_ngsolve():
        print("NGSolve is not installed")
        return
    fine = fosls.adapt(fosls.Poisson(1.0), first(), reference[0], accuracy=reference[1]).solution
    # The truth lies between the gain and the gain plus the squared bound.
    energy = energy_gain(fine) + fine.error_bound**2 / 2
    print(f"squared norm {energy:.13f} +- {fine.error_bound**2 / 2:.1g}")
    our_adaptive_run(first, degree, energy, target)
    with tempfile.TemporaryDirectory() as folder:
        save_mesh(first(), mesh := Path(folder) / "mesh.npz")
        peer = partial(run, NGSOLVE, HERE / "adaptive_ngsolve.py", mesh, degree)
        contenders = {
            "ours": partial(our_adaptive_run, first, degree, energy, target),
            **{f"NGSolve {s}": partial(peer, s, energy, target) for s in ("cholesky", "bddc")},
        }
        rounds = [[contender() for contender in contenders.values()] for _ in range(repeats)]
    times = [median(r["seconds"] for r in runs) for runs in zip(*rounds, strict=True)]
    for name, seconds, last in zip(contenders, times, rounds[-1], strict=True):
        figures = f"error {last['error']:.2e}, {last['cells']} cells, {last['levels']} levels"
        print(f"  {name:18}{seconds:7.2f} s, {figures}")
    print(f"  ratio {times[0] / min(times[1:]):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", choices=[*SAME_MESH, *ADAPTIVE])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(hardware())
    for name in arguments.cases or [*SAME_MESH, *ADAPTIVE]:
        print(f"{name:12}", end=" ", flush=True)
        if name in SAME_MESH:
            on_the_same_mesh(*SAME_MESH[name], arguments.repeats)
        else:
            adaptive(*ADAPTIVE[name], arguments.repeats)


if __name__ == "__main__":
    main()
