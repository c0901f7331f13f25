"""One contender of `rivals.py`: NGSolve's adaptive Galerkin loop for -Laplace u = 1, on one thread.

Usage: python adaptive_ngsolve.py MESH.npz DEGREE SETUP ENERGY TARGET

It is told the squared norm ENERGY of the solution, and stops once the true error is below TARGET.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from solve_ngsolve import read_mesh


def solve(space, setup, error):
    """With static condensation. CG stops at a two-hundredth of the last level's relative error."""
    u, v = space.TnT()
    form = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True, condense=True)
    preconditioner = ng.Preconditioner(form, "bddc") if setup == "bddc" else None
    form.Assemble()
    load = ng.LinearForm(v * ng.dx).Assemble().vec
    if preconditioner:
        inverse = ng.CGSolver(
            form.mat, preconditioner.mat, precision=5e-3 * error, printrates=False
        )
    else:
        inverse = form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    solution = ng.GridFunction(space)
    load.data += form.harmonic_extension_trans * load
    solution.vec.data = inverse * load
    solution.vec.data += form.harmonic_extension * solution.vec
    solution.vec.data += form.inner_solve * load
    return solution


def indicators(mesh, solution, degree):
    """The squared distance of the gradient from its average in H(div), on each cell."""
    flux = ng.GridFunction(ng.HDiv(mesh, order=degree - 1))
    flux.Set(ng.grad(solution))
    misfit = (flux - ng.grad(solution)).Compile()
    return ng.Integrate(misfit * misfit, mesh, order=2 * degree - 2, element_wise=True).NumPy()


def refine(mesh, squares):
    """Doerfler's marking with one half."""
    order = np.argsort(-squares)
    marked = np.zeros(len(squares), dtype=bool)
    marked[order[: np.searchsorted(np.cumsum(squares[order]), squares.sum() / 2) + 1]] = True
    cells = mesh.ngmesh.Elements2D() if mesh.dim == 2 else mesh.ngmesh.Elements3D()
    cells.NumPy()["refine"] = marked
    mesh.Refine()


def main(path, degree, setup, energy, target):
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    mesh, degree, seconds, error, levels = read_mesh(path), int(degree), 0.0, 1.0, 0
    while True:
        start = time.perf_counter()
        solution = solve(ng.H1(mesh, order=degree, dirichlet="boundary"), setup, error)
        squares = indicators(mesh, solution, degree).copy()
        seconds, levels = seconds + time.perf_counter() - start, levels + 1
        gain = ng.Integrate(2 * solution - ng.grad(solution) ** 2, mesh, order=2 * degree)
        error = np.sqrt(float(energy) - gain)
        if error <= float(target):
            break
        start = time.perf_counter()
        refine(mesh, squares)
        seconds += time.perf_counter() - start
    print(json.dumps({"seconds": seconds, "error": error, "cells": mesh.ne, "levels": levels}))


if __name__ == "__main__":
    main(*sys.argv[1:])
