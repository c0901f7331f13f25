"""`march` on 3D heat beside Crank-Nicolson Galerkin at equal error, and how its cost grows.

Usage: python marching.py [peer] [growth] [iterations]

The peer is a plain DOLFINx script. It assembles twice, and then needs one product and one solve a
step. It gets the cheapest degree, mesh, step and solver that reach the error of `march`. All times
are CPU times on one rank, without the mesh and without compiling.
"""

import itertools
import sys
import time
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from machine import hardware, peak_memory
from petsc4py import PETSc

import dolfinx_fosls as fosls


@dataclass(frozen=True)
class Case:
    """u_t = Laplace u in the unit cube, with u the sum of products of two lists of factors."""

    name: str
    T: float
    in_time: object
    in_space: object
    has_zero_walls: bool
    runs: list

    def exact(self, library, t, x):
        pairs = zip(self.in_time(library, t), self.in_space(library, x), strict=True)
        return sum(g * phi for g, phi in pairs)

    def problem(self):
        def u(x):
            return self.exact(ufl, x[0], [x[1], x[2], x[3]])

        return fosls.Parabolic(u0=u, bcs=[fosls.Dirichlet(0.0 if self.has_zero_walls else u)])


CASES = [
    Case(
        "cooling",
        0.05,
        lambda m, t: [m.exp(-3 * np.pi**2 * t)],
        lambda m, x: [m.sin(np.pi * x[0]) * m.sin(np.pi * x[1]) * m.sin(np.pi * x[2])],
        True,
        [(3, 4, 1), (3, 7, 2)],
    ),
    Case(
        "20 periods",
        20 * np.pi / 9,
        lambda m, t: [m.sin(18 * t), m.cos(18 * t)],
        lambda m, x: [m.exp(-3 * x[0]) * m.cos(3 * x[0]), -m.exp(-3 * x[0]) * m.sin(3 * x[0])],
        False,
        [(3, 3, 100)],
    ),
]


def matrix_of(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy()


def error_meter(case, space):
    """The relative error of grad u over space and time, from slabs (start, end, nodes, values)."""
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=8)
    stiffness = matrix_of(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    parts = [ufl.grad(phi) for phi in case.in_space(ufl, ufl.SpatialCoordinate(space.mesh))]
    loads = np.array(
        [fem.assemble_vector(fem.form(ufl.dot(p, ufl.grad(v)) * dx)).array for p in parts]
    )
    gram = [[fem.assemble_scalar(fem.form(ufl.dot(p, q) * dx)) for p in parts] for q in parts]
    points, weights = np.polynomial.legendre.leggauss(6)

    def measure(slabs):
        error = size = 0.0
        for start, end, nodes, values in slabs:
            shares = (points + 1) / 2
            basis = np.vander(shares, len(nodes)) @ np.linalg.inv(np.vander(nodes))
            factors = np.array(case.in_time(np, start + (end - start) * shares)).T
            own = (basis @ (values @ (stiffness @ values.T)) * basis).sum(axis=1)
            mixed = (basis @ (values @ loads.T) * factors).sum(axis=1)
            true = (factors @ gram * factors).sum(axis=1)
            error, size = error + weights @ (own - 2 * mixed + true), size + weights @ true
        return np.sqrt(error / size)

    return measure


def crank_nicolson(case, mesh, degree, steps, method, rtol):
    """The space, and the values at all times."""
    space, step = fem.functionspace(mesh, ("Lagrange", degree)), case.T / steps
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, stiffness = (
        matrix_of(u * v * ufl.dx),
        matrix_of(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx),
    )
    x = space.tabulate_dof_coordinates().T
    held = (np.minimum(x, 1 - x) < 1e-12).any(axis=0)
    left, right = ((mass + sign * step / 2 * stiffness)[~held] for sign in (1, -1))
    inner, lifting, shapes = left[:, ~held], left[:, held], np.array(case.in_space(np, x))
    matrix = PETSc.Mat().createAIJ(inner.shape, csr=(inner.indptr, inner.indices, inner.data))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setType("preonly" if method == "cholesky" else "cg")
    ksp.pc.setType(method)
    if method == "cholesky":
        ksp.pc.setFactorSolverType("mumps")
    else:
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(rtol=rtol)
    result, load = matrix.createVecs()
    values, on_walls = [case.in_time(np, 0.0) @ shapes], shapes[:, held]
    for number in range(1, steps + 1):
        new = 2 * values[-1] - values[-2] if number > 1 else values[-1].copy()
        new[held] = case.in_time(np, number * step) @ on_walls
        load.array, result.array = right @ values[-1] - lifting @ new[held], new[~held]
        ksp.solve(load, result)
        new[~held] = result.array
        values.append(new)
    ksp.destroy()
    return space, np.array(values)


def timed(work, *arguments, **options):
    """The better of two runs."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        result = work(*arguments, **options)
        seconds.append(time.process_time() - start)
    return min(seconds), result


def best_peer(case, target):
    """Seconds and set-up. Each degree gets the two coarsest meshes that can reach the target."""
    found = []
    for degree in (2, 3):
        reached = 0
        for n in range(2, 13):
            mesh = fosls.box(n).mesh
            measure = error_meter(case, fem.functionspace(mesh, ("Lagrange", degree)))

            def error(values, measure=measure):
                times = np.linspace(0, case.T, len(values))
                return measure(
                    (*times[i : i + 2], [0, 1], values[i : i + 2]) for i in range(len(times) - 1)
                )

            # The error falls with the square of the step, down to that of the mesh.
            steps = 8 * case.runs[0][2]
            coarse, fine = (
                error(crank_nicolson(case, mesh, degree, s, "cholesky", 0)[1])
                for s in (steps, 2 * steps)
            )
            in_time = max(coarse**2 - fine**2, 1e-30) * 16 / 15
            if (room := target**2 - (coarse**2 - in_time)) <= 0:
                continue
            steps = max(int(0.95 * steps * (in_time / room) ** 0.25), 1)
            for _ in range(6):
                if error(crank_nicolson(case, mesh, degree, steps, "cholesky", 0)[1]) <= target:
                    break
                steps += 1 + steps // 10
            ways = [
                ("cholesky", 0),
                *itertools.product(("icc", "jacobi"), (0.1 * target, 0.01 * target)),
            ]
            for way in ways:
                seconds, (_, values) = timed(crank_nicolson, case, mesh, degree, steps, *way)
                if error(values) <= target:
                    found.append((seconds, f"degree {degree}, n = {n}, {steps} steps, {way[0]}"))
            if (reached := reached + 1) == 2:
                break
    return min(found)


def peer():
    print("| Case | `march` | Error | `relative_error` | s | Crank-Nicolson | s | Ratio |")
    for case in CASES:
        for degree, n, steps in case.runs:
            options = {"T": case.T, "degree": degree, "steps": steps}
            seconds, run = timed(fosls.march, case.problem(), fosls.box(n), **options)
            slabs = [(s.start, s.end, s.nodes["u"], s.values["u"]) for s in run.slabs]
            error = error_meter(case, run.spaces["u"])(slabs)
            theirs, setup = best_peer(case, error)
            print(
                f"| {case.name} | degree {degree}, n = {n}, {steps} steps, {run.solver} "
                f"| {error:.2%} | {run.relative_error:.2%} | {seconds:.2f} | {setup} "
                f"| {theirs:.3f} | {seconds / theirs:.0f} |",
                flush=True,
            )


def spot(x):
    return ufl.exp(-30 * ((x[1] - 0.5 - 0.2 * ufl.sin(4 * x[0])) ** 2 + (x[2] - 0.5) ** 2))


HEATED = fosls.Parabolic(
    spot, a=0.1, bcs=[fosls.Robin(1.0, on="left"), fosls.Dirichlet(0, "right")]
)


def growth():
    print("| Steps | s | ms a step | Peak memory, MB |")
    for steps in (100, 200, 400):
        start = time.process_time()
        fosls.march(
            HEATED, fosls.box(6), T=steps / 20, degree=2, steps=steps, solver="direct", keep=0
        )
        seconds = time.process_time() - start
        print(
            f"| {steps} | {seconds:.1f} | {1e3 * seconds / steps:.0f} | {peak_memory() / 1e6:.0f} |"
        )


def iterations():
    print("| Space | Degree | Cells | Heat | Wave |")
    sizes = {(2, 1): 256, (2, 2): 96, (2, 3): 48, (3, 1): 24, (3, 2): 12, (3, 3): 6}
    for (dim, degree), finest in sizes.items():
        domains = [(fosls.rectangle if dim == 2 else fosls.box)(finest // d) for d in (3, 1)]
        options = {"T": 0.2, "degree": degree, "steps": 2, "solver": "iterative", "keep": 0}
        counts = (
            ", ".join(str(fosls.march(problem, d, **options).iterations.max()) for d in domains)
            for problem in (HEATED, fosls.Wave(spot))
        )
        cells = ", ".join(str(domain.num_cells) for domain in domains)
        print(f"| {dim}D | {degree} | {cells} | {' | '.join(counts)} |", flush=True)


if __name__ == "__main__":
    print(hardware())
    for part in (growth, peer, iterations):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
