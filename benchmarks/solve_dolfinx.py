"""The DOLFINx contenders of `solve.py`, each in a process of its own so that memory is its own.

Usage: mpirun -n 2 python solve_dolfinx.py CONTENDER PDE DIM N REPEATS [MESH.npz | FUNCTIONAL]

As in `solve_ngsolve.py`, CG is told the minimal functional and stops once it matches 4 digits.
"""

import gc
import json
import sys
import time
from functools import partial

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from machine import peak_memory

import dolfinx_fosls as fosls

COMM = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
CG = {"ksp_type": "cg", "ksp_norm_type": "none", "ksp_max_it": 20_000}
SETUPS = {
    "mumps": MUMPS,
    "mumps-amf": MUMPS | {"mat_mumps_icntl_7": 2},
    "jacobi": CG | {"pc_type": "jacobi"},
    "sor": CG | {"pc_type": "sor"},
}
PROBLEMS = {
    "poisson": fosls.Poisson(f=1.0),
    "conservative": fosls.Poisson(f=1.0, conservative=True),
    "maxwell": fosls.Maxwell(f=(1.0, 1.0, 1.0), c=1.0),
}


def timed(work):
    gc.collect()
    COMM.Barrier()
    start = time.perf_counter()
    result = work()
    COMM.Barrier()
    return time.perf_counter() - start, result


def ours(pde, domain):
    seconds, solution = timed(lambda: fosls.solve(PROBLEMS[pde], domain, solver="iterative"))
    details = {"iterations": solution.iterations, "stages": solution.timings}
    return seconds, {"functional": solution.estimate**2, "num_dofs": solution.num_dofs, **details}


def script(setup, target, pde, domain):
    """A plain DOLFINx script. Its functional is evaluated outside the timing."""
    mesh = domain.mesh

    def operator(u, s):
        if pde == "poisson":
            return [-ufl.div(s), s - ufl.grad(u)]
        return [ufl.curl(s) + u, ufl.curl(u) - s]

    f = 1.0 if pde == "poisson" else ufl.as_vector([1.0, 1.0, 1.0])

    def solve():
        families = ["Lagrange", "RT"] if pde == "poisson" else ["N1curl", "N1curl"]
        elements = [basix.ufl.element(family, mesh.basix_cell(), 1) for family in families]
        space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        trial, test = operator(*ufl.TrialFunctions(space)), operator(*ufl.TestFunctions(space))
        mesh.topology.create_connectivity(domain.dim - 1, domain.dim)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        fixed = fem.locate_dofs_topological(space.sub(0), domain.dim - 1, facets)
        problem = dolfinx.fem.petsc.LinearProblem(
            sum(ufl.inner(a, b) for a, b in zip(trial, test, strict=True)) * ufl.dx,
            ufl.inner(f, test[0]) * ufl.dx,
            bcs=[fem.dirichletbc(fem.Function(space), fixed)],
            petsc_options_prefix="plain_",
            petsc_options=SETUPS[setup],
        )
        if SETUPS[setup]["ksp_type"] == "cg":
            # The functional is its value at zero less load . x, on the unit square or cube.
            descent = (1.0 if pde == "poisson" else 3.0) - target * (1 + 5e-5)
            problem.solver.setConvergenceTest(
                lambda ksp, count, _: count % 10 == 0 and problem.b.dot(problem.x) >= descent
            )
        return problem.solve(), problem.solver.its

    seconds, (solution, iterations) = timed(solve)
    first, second = operator(*ufl.split(solution))
    functional = fem.assemble_scalar(fem.form(((first - f) ** 2 + second**2) * ufl.dx))
    size = solution.function_space.dofmap.index_map.size_global
    return seconds, {
        "functional": COMM.allreduce(functional),
        "num_dofs": size,
        "iterations": iterations,
    }


def save_mesh(domain, path):
    mesh = domain.mesh
    boundary = dolfinx.mesh.entities_to_geometry(mesh, domain.dim - 1, domain.facets())
    points = mesh.geometry.x[:, : domain.dim]
    np.savez(path, points=points, cells=mesh.geometry.dofmaps[0], boundary=boundary)


def main(contender, pde, dim, n, repeats, last=None):
    make_domain = fosls.rectangle if dim == "2" else fosls.box
    if contender == "mesh":
        return save_mesh(make_domain(int(n)), last)
    # The first run compiles the forms.
    (ours if contender == "ours" else partial(script, "mumps", 0))(pde, make_domain(4))
    run = ours if contender == "ours" else partial(script, contender, float(last))
    runs = [run(pde, make_domain(int(n))) for _ in range(int(repeats))]
    result = {"times": [seconds for seconds, _ in runs], **runs[-1][1]}
    result["memory"] = COMM.allreduce(peak_memory())
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
