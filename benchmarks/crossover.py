"""Times of both solvers around the sizes at which solver="auto" changes from one to the other.

Usage: mpirun -n 2 python crossover.py [WORD ...]

"loss" is the time of the chosen solver over that of the faster one. "memory" is what the choice
expects the factorization to need, over what MUMPS allocates plus the copies of the matrix.
"""

import sys
import time
import warnings

from mpi4py import MPI

import numpy as np
from iterations import ONES, elasticity, mesh_of_size
from machine import hardware
from petsc4py import PETSc

import dolfinx_fosls as fosls
from dolfinx_fosls.solvers import choice
from dolfinx_fosls.solvers.algebra.petsc import Owner
from dolfinx_fosls.solvers.equations import Equations, Forms

COMM = MPI.COMM_WORLD
SIZES = {2: (3e3, 1e4, 3e4, 1e5), 3: (3e3, 1e4, 3e4)}
# Name, problem, dimension, degree, sizes
CASES = [
    *(
        (name, problem, dim, degree, SIZES[dim])
        for name, problem, dim in [
            ("Poisson", fosls.Poisson(f=1.0), 2),
            ("Conservative", fosls.Poisson(f=1.0, conservative=True), 2),
            ("Conservative", fosls.Poisson(f=1.0, conservative=True), 3),
            ("Elasticity", elasticity(2, 1.0), 2),
            ("Poisson", fosls.Poisson(f=1.0), 3),
            ("Elasticity", elasticity(3, 1.0), 3),
            ("Maxwell", fosls.Maxwell(f=ONES[3], c=1.0), 3),
        ]
        for degree in (1, 2)
    ),
    ("Stokes", fosls.Stokes(f=lambda x: [x[1], 0]), 2, 1, (3e4, 1e5)),
    ("Stokes", fosls.Stokes(f=lambda x: [x[1], 0, 0]), 3, 1, (1e4, 3e4, 6e4)),
    ("Heat", fosls.Parabolic(f=1.0), 2, 1, (3e4, 1e5)),
    ("Heat", fosls.Parabolic(f=1.0), 3, 1, (1e4, 3e4, 6e4)),
    ("Control", fosls.OptimalControl(fosls.Poisson(f=1.0), 1.0, 1e-2), 2, 1, (3e4, 1e5)),
    ("Control", fosls.OptimalControl(fosls.Poisson(f=1.0), 1.0, 1e-2), 3, 1, (1e4, 3e4, 6e4)),
    ("Helmholtz", fosls.Helmholtz(f=1.0, k=7.0), 3, 1, (3e4,)),
]


def mesh_family(name, dim):
    if name == "Heat":
        return lambda n: fosls.space_time_box(n, lower=[0] * (dim - 1), upper=[1] * (dim - 1))
    return fosls.rectangle if dim == 2 else fosls.box


def seconds(problem, domain, degree, solver):
    """The median of up to three runs, as fit in a second."""
    times = []
    while len(times) < 3 and sum(times) < 1:
        start = time.perf_counter()
        fosls.solve(problem, domain, degree, solver)
        times.append(COMM.allreduce(time.perf_counter() - start, MPI.MAX))
    return np.median(times)


def inspect(problem, domain, degree):
    """The automatic choice, and the expected over the needed memory."""
    own, discretization = Owner(), problem.discretize(domain, degree)
    equations = Equations(Forms(discretization, discretization.formulation.conservative), own)
    pc = own(PETSc.PC().create(COMM))
    pc.setOperators(own(equations.monolithic()))
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(14, 40)
    pc.setUp()
    entries = pc.getOperators()[0].getInfo()["nz_used"]
    # 12 bytes per entry for the matrix in one piece, and 16 for MUMPS's copy of a triangle.
    needed = 1e6 * pc.getFactorMatrix().getMumpsInfog(19) + 20 * entries
    expected = choice.factor_bytes(discretization)
    chosen = fosls.solve(problem, domain, degree).solver
    own.destroy()
    return chosen, expected / needed


def main(words):
    def show(line):
        if COMM.rank == 0:
            print(line, flush=True)

    warnings.simplefilter("ignore", fosls.FoslsWarning)
    show(f"{hardware()}; {COMM.size} ranks")
    show(f"{'case':17}degree  unknowns  direct s  iterative s       auto   loss  memory")
    for name, problem, dim, degree, sizes in CASES:
        if words and name not in words:
            continue
        family = mesh_family(name, dim)
        fosls.solve(problem, family(2), degree, "iterative")  # compiles the forms
        for size in sizes:
            domain = mesh_of_size(family, problem, degree, size, step=1)
            times = {s: seconds(problem, domain, degree, s) for s in ("direct", "iterative")}
            chosen, memory = inspect(problem, domain, degree)
            show(
                f"{f'{name} {dim}D':17}{degree:6}{problem.count_dofs(domain, degree):10}"
                f"{times['direct']:10.2f}{times['iterative']:13.2f}{chosen:>11}"
                f"{times[chosen] / min(times.values()):7.2f}{memory:8.2f}"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
