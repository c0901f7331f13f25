"""Iterations of solver="iterative" from zero, with its own stopping rule, as the mesh grows.

Usage: mpirun -n 2 python iterations.py [--scale 0.1] [--rtol 1e-6] [--only WORD]
       [--meshes FILE ...]
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
from machine import hardware

import dolfinx_fosls as fosls

COMM = MPI.COMM_WORLD
ONES = {2: (1.0, 1.0), 3: (1.0, 1.0, 1.0)}


def jump(x):
    return np.where((np.abs(x[:2] - 0.5) < 0.25).all(axis=0), 1e4, 1.0)


def elasticity(dim, lam, on=None):
    return fosls.Elasticity(f=ONES[dim], lam=lam, mu=1.0, bcs=[fosls.Dirichlet(0.0, on=on)])


def stokes(dim):
    return fosls.Stokes(f=lambda x: [x[1], *[0] * (dim - 1)])


def cases():
    """Name, problem, a family of meshes, numbers of unknowns at scale 1, and degrees."""
    poisson, maxwell = fosls.Poisson(f=1.0), fosls.Maxwell(f=ONES[3], c=1.0)
    conservative, heat = fosls.Poisson(f=1.0, conservative=True), fosls.Parabolic(f=1.0)
    meshes = {2: fosls.rectangle, 3: fosls.box}

    def slab(n):
        return fosls.space_time_box(n, lower=(0, 0), upper=(1, 1))

    growing = [
        (f"{name} {dim}D", problem, meshes[dim], (1e4, 1e5, 1e6), (1, 2))
        for dim in (2, 3)
        for name, problem in [
            ("Conservative Poisson", conservative),
            ("Elasticity", elasticity(dim, 1.5, "left")),
            ("Elasticity, lam/mu 1e4,", elasticity(dim, 1e4, "left")),
            ("Stokes", stokes(dim)),
        ]
    ]
    others = [
        ("Poisson 2D", poisson, meshes[2]),
        ("Poisson 3D", poisson, meshes[3]),
        ("Poisson, adaptive L-shape", poisson, Adaptive(fosls.l_shape)),
        ("Poisson 2D, jump 1e4", fosls.Poisson(f=1.0, a=jump), meshes[2]),
        ("Maxwell", maxwell, meshes[3]),
        ("Maxwell, jump 1e4", fosls.Maxwell(f=ONES[3], c=jump), meshes[3]),
        ("Maxwell, c -4", fosls.Maxwell(f=ONES[3], c=-4.0), meshes[3]),
        ("Helmholtz 2D, k 3", fosls.Helmholtz(f=1.0, k=3.0), meshes[2]),
        ("Helmholtz 2D, k 20", fosls.Helmholtz(f=1.0, k=20.0), meshes[2]),
        ("Heat 1+1", heat, fosls.space_time_box),
        ("Heat 2+1", heat, slab),
        ("Wave 2+1", fosls.Wave(v0=1.0), slab),
        ("Control of Poisson 2D", fosls.OptimalControl(poisson, 1.0, 1e-2), meshes[2]),
    ]
    return growing + [(*case, (1e5,), (1,)) for case in others]


class Adaptive:
    """The meshes of an adaptive run."""

    def __init__(self, start):
        self.start = start


def mesh_of_size(family, problem, degree, size, step=4):
    """A mesh of the family with about `size` unknowns, and a multiple of `step` cells per side."""
    if isinstance(family, Adaptive):
        run = fosls.adapt(problem, family.start(), degree, max_dofs=int(size), progress=False)
        return run.solution.domain
    if isinstance(family, str):
        domain = fosls.read_mesh(family)
        while 1.6 * problem.count_dofs(domain, degree) < size:
            domain = fosls.refine(domain)
        return domain
    sample = family(12)
    n = 12 * (size / problem.count_dofs(sample, degree)) ** (1 / sample.dim)
    return family(step * max(1, round(n / step)))


def iterations(problem, family, size, degree, options):
    domain = mesh_of_size(family, problem, degree, size, step=4 if size > 3e4 else 1)
    try:
        result = fosls.solve(problem, domain, degree, "iterative", options).iterations
    except fosls.SolverError:
        result = "fails"
    return f"{result:>6} ({problem.count_dofs(domain, degree):9,})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="factor on all sizes")
    parser.add_argument("--only", nargs="+", default=[""], help="cases that start with these")
    parser.add_argument("--meshes", nargs="+", default=[], help="run on these files instead")
    parser.add_argument("--rtol", type=float, help="stop at this relative residual instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fosls.FoslsWarning)
    options = {"ksp_rtol": arguments.rtol} if arguments.rtol else None
    chosen = [] if arguments.meshes else cases()
    for path in arguments.meshes:
        dim = fosls.read_mesh(path).dim
        problems = {"Poisson": fosls.Poisson(f=1.0), "Elasticity": elasticity(dim, 1.0)}
        if dim == 3:
            problems["Maxwell"] = fosls.Maxwell(f=ONES[3], c=1.0)
        name = path.rpartition("/")[2]
        chosen += [(f"{pde} {name}", p, path, (1e6,), (1, 2)) for pde, p in problems.items()]
    if COMM.rank == 0:
        print(f"{hardware()}; {COMM.size} ranks")
        print(f"{'case':40}degree  iterations (unknowns)")
    for name, problem, family, sizes, degrees in chosen:
        for degree in degrees if name.startswith(tuple(arguments.only)) else ():
            counts = [
                iterations(problem, family, size * arguments.scale, degree, options)
                for size in sizes
            ]
            if COMM.rank == 0:
                print(f"{name:44}{degree:2}", *counts, flush=True)


if __name__ == "__main__":
    main()
