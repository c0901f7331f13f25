"""CG iterations to a relative residual of 1e-8, from zero.

Usage: mpirun -n 2 python iterations.py [--scale 0.1] [--only WORD] [--meshes FILE ...]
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


def elasticity(dim, lam):
    return fosls.Elasticity(f=ONES[dim], lam=lam, mu=1.0)


def cases():
    """Name, problem, a family of meshes, unknowns at scale 1, and degrees."""
    poisson, maxwell = fosls.Poisson(f=1.0), fosls.Maxwell(f=ONES[3], c=1.0)
    square, cube = fosls.rectangle, fosls.box
    strip = fosls.space_time_box

    def slab(n):
        return fosls.space_time_box(n, lower=(0, 0), upper=(1, 1))

    cook = fosls.Elasticity(
        f=0.0,
        lam=0.375,
        mu=0.375,
        bcs=[fosls.Dirichlet(0.0, on="left"), fosls.Neumann((0.0, 1 / 16), on="right")],
    )
    heat = fosls.Parabolic(f=1.0)
    both, first = (1, 2), (1,)
    return [
        ("Poisson 2D", poisson, square, 1e6, both),
        ("Poisson 3D", poisson, cube, 1e6, both),
        ("Poisson adaptive L-shape", poisson, Adaptive(fosls.l_shape), 1e6, both),
        ("Poisson adaptive Fichera", poisson, Adaptive(fosls.fichera), 1e6, both),
        ("Maxwell", maxwell, cube, 1e6, both),
        ("Maxwell adaptive Fichera", maxwell, Adaptive(fosls.fichera), 1e6, both),
        ("Elasticity 2D", elasticity(2, 1.0), square, 1e6, both),
        ("Elasticity 3D", elasticity(3, 1.0), cube, 1e6, both),
        ("Elasticity adaptive L-shape", elasticity(2, 1.0), Adaptive(fosls.l_shape), 1e6, both),
        ("hard: Cook's membrane", cook, fosls.mesh.cook_membrane, 2e5, both),
        ("hard: Poisson 2D, jump 1e4", fosls.Poisson(f=1.0, a=jump), square, 2e5, first),
        ("hard: Poisson 3D, jump 1e4", fosls.Poisson(f=1.0, a=jump), cube, 1e5, first),
        ("hard: Maxwell, jump 1e4", fosls.Maxwell(f=ONES[3], c=jump), cube, 1e5, first),
        ("hard: Elasticity 2D, lam/mu 1e2", elasticity(2, 1e2), square, 2e5, first),
        ("hard: Elasticity 2D, lam/mu 1e4", elasticity(2, 1e4), square, 2e5, first),
        ("hard: Elasticity 3D, lam/mu 1e4", elasticity(3, 1e4), cube, 1e5, first),
        ("hard: Stokes 2D", fosls.Stokes(f=lambda x: [x[1], 0]), square, 2e5, first),
        ("hard: Stokes 3D", fosls.Stokes(f=lambda x: [x[1], 0, 0]), cube, 1e5, first),
        ("hard: Helmholtz 2D, k 3", fosls.Helmholtz(f=1.0, k=3.0), square, 2e5, first),
        ("hard: Helmholtz 2D, k 20", fosls.Helmholtz(f=1.0, k=20.0), square, 2e5, first),
        ("hard: Helmholtz 3D, k 7", fosls.Helmholtz(f=1.0, k=7.0), cube, 1e5, first),
        ("hard: Maxwell, c -4", fosls.Maxwell(f=ONES[3], c=-4.0), cube, 1e5, first),
        ("hard: heat 1+1", heat, strip, 2e5, first),
        ("hard: heat 2+1", heat, slab, 1e5, first),
        ("hard: wave 1+1", fosls.Wave(v0=1.0), strip, 2e5, first),
        ("hard: wave 2+1", fosls.Wave(v0=1.0), slab, 1e5, first),
        *(
            (
                f"hard: control of {name}",
                fosls.OptimalControl(state, target, 1e-2),
                mesh,
                size,
                first,
            )
            for name, state, target, mesh, size in [
                ("Poisson 2D", poisson, 1.0, square, 2e5),
                ("Poisson 3D", poisson, 1.0, cube, 1e5),
                ("Maxwell", maxwell, ONES[3], cube, 1e5),
                ("Stokes 2D", fosls.Stokes(), lambda x: [x[1], 0], square, 2e5),
                ("heat 1+1", heat, 1.0, strip, 2e5),
            ]
        ),
    ]


class Adaptive:
    """The meshes of an adaptive run."""

    def __init__(self, start):
        self.start = start


def mesh_of_size(family, problem, degree, size, step=4):
    """A mesh of the family with close to `size` unknowns, and a multiple of `step` cells a side."""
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


def measure(name, problem, family, size, degree):
    domain = mesh_of_size(family, problem, degree, size)
    try:
        options = {"ksp_rtol": 1e-8, "ksp_max_it": 1000}
        result = fosls.solve(problem, domain, degree, "iterative", options).iterations
    except fosls.SolverError as error:
        result = "> 1000" if "MAX_IT" in str(error) else f"fails: {error}"
    count = problem.count_dofs(domain, degree)
    if COMM.rank == 0:
        print(f"{name:44}{degree:2}{count:10}{result:>12}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="factor on all sizes")
    parser.add_argument("--only", nargs="+", default=[""], help="cases that start with these")
    parser.add_argument("--meshes", nargs="+", default=[], help="run on these files instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fosls.FoslsWarning)
    chosen = [] if arguments.meshes else cases()
    for path in arguments.meshes:
        dim = fosls.read_mesh(path).dim
        problems = {"Poisson": fosls.Poisson(f=1.0), "Elasticity": elasticity(dim, 1.0)}
        if dim == 3:
            problems["Maxwell"] = fosls.Maxwell(f=ONES[3], c=1.0)
        name = path.rpartition("/")[2]
        chosen += [(f"{pde} {name}", p, path, 1e6, (1, 2)) for pde, p in problems.items()]
    if COMM.rank == 0:
        print(f"{hardware()}; {COMM.size} ranks")
        print(f"{'case':40}degree  unknowns  iterations")
    for name, problem, family, size, degrees in chosen:
        for degree in degrees if name.startswith(tuple(arguments.only)) else ():
            measure(name, problem, family, size * arguments.scale, degree)


if __name__ == "__main__":
    main()
