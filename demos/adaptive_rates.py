"""Adaptive against uniform refinement, for singular solutions of many problems.

With elements of degree k in d dimensions, the estimate falls at best like N^(-k/d) in the number
of unknowns N. A solution that behaves like r^s at a corner or along an edge allows uniform meshes
only N^(-s/d). Each case below states its problem and the rates to expect.

This is the paper's loop: it minimises the plain functional and marks by it. Only elasticity needs
`conservative=False` for that, since the others are plain unless `adapt` is given an accuracy.

Run: mpirun -n 2 python demos/adaptive_rates.py [CASE ...]
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_fosls as fosls
from dolfinx_fosls.plotting import save_figure

COMM = MPI.COMM_WORLD


@dataclass
class Case:
    title: str
    problem: object
    domain: fosls.Domain
    max_dofs: int
    options: dict = field(default_factory=dict)
    quantity: Callable | None = None  # a number from the last solution, with a known limit


def integral(integrand):
    return COMM.allreduce(fem.assemble_scalar(fem.form(integrand)))


def corner():
    """The harmonic function r^(2/3) sin(2 angle / 3) on the L-shape: rate 1/2 against 1/3."""

    def exact(x):
        angle = np.arctan2(x[1], x[0]) % (2 * np.pi)
        return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(2 * angle / 3)

    problem = fosls.Poisson(f=0.0, bcs=[fosls.Dirichlet(exact)])
    return Case("Laplace, L-shape", problem, fosls.l_shape(), 100_000)


def l_shape():
    """-Laplace u = 1 and u = 0 on the boundary, at degree 2: rate 1 against 1/3.

    The integral of u tends to 0.2140758.
    """
    return Case(
        "Poisson, L-shape, degree 2",
        fosls.Poisson(f=1.0),
        fosls.l_shape(),
        100_000,
        {"degree": 2},
        lambda solution: integral(solution["u"] * ufl.dx),
    )


def fichera():
    """The same on the Fichera cube, whose inner edges have s = 2/3: rate 1/3 against 2/9."""
    return Case("Poisson, Fichera cube", fosls.Poisson(f=1.0), fosls.fichera(), 450_000)


def jump():
    """div(a grad u) = 0 on a checkerboard, with a = 10 where x y > 0 and 1 elsewhere.

    Matching u and its flux across the axes gives a solution r^s mu(angle) with
    cot(s pi / 4)^2 = 10, so s = 0.39: rate 1/2 against 0.19. The largest nodal error tends to 0.
    """
    s = 4 / np.pi * np.arctan(10**-0.5)

    def exact(x):
        angle = np.arctan2(x[1], x[0]) % (2 * np.pi)
        half_turns, angle = np.divmod(angle, np.pi)
        stiff = np.cos(s * (angle - np.pi / 4)) / np.cos(s * np.pi / 4)
        soft = np.sin(s * (3 * np.pi / 4 - angle)) / np.sin(s * np.pi / 4)
        mu = (-1) ** half_turns * np.where(angle < np.pi / 2, stiff, soft)
        return np.hypot(x[0], x[1]) ** s * mu

    def nodal_error(solution):
        u = solution["u"]
        errors = u.x.array - exact(u.function_space.tabulate_dof_coordinates().T)
        return COMM.allreduce(np.abs(errors).max(initial=0), MPI.MAX)

    problem = fosls.Poisson(
        f=0.0,
        a=lambda x: ufl.conditional(ufl.gt(x[0] * x[1], 0), 10.0, 1.0),
        bcs=[fosls.Dirichlet(exact)],
    )
    domain = fosls.rectangle(4, (-1, -1), (1, 1))
    return Case("Poisson, coefficient jump", problem, domain, 100_000, quantity=nodal_error)


def cook():
    """Cook's membrane in plane stress, clamped on the left and sheared on the right.

    At degree 2 the rate is 1. The deflection at (48, 52) tends to 23.97.
    """

    def deflection(solution):
        u = solution["u"]
        at_tip = np.isclose(u.function_space.tabulate_dof_coordinates(), [48, 52, 0]).all(axis=1)
        return COMM.allreduce(u.x.array[1::2][at_tip].max(initial=0), MPI.MAX)

    bcs = [fosls.Dirichlet([0.0, 0.0], on="left"), fosls.Neumann([0.0, 1 / 16], on="right")]
    problem = fosls.Elasticity(f=[0.0, 0.0], lam=0.375, mu=0.375, bcs=bcs, conservative=False)
    domain = fosls.mesh.cook_membrane()
    return Case("Cook's membrane, degree 2", problem, domain, 100_000, {"degree": 2}, deflection)


def maxwell():
    """curl curl u + u = (1, 1, 1) on the Fichera cube, with u x n = 0 on the boundary.

    The field is unbounded along the inner edges and not in H^1: rate 1/3 against 2/9.
    """
    problem = fosls.Maxwell(f=[1.0, 1.0, 1.0], c=1.0)
    return Case("Maxwell, Fichera cube", problem, fosls.fichera(), 450_000)


def heat():
    """u_t = u_xx on the unit square of space-time, with u = 1 at first but 0 at both ends.

    The initial value is in L^2 and not in H^1_0. Cells as long in time as in space cannot follow
    the scaling t ~ x^2 of the corners, so both rates are low.
    """
    return Case(
        "Heat, rough initial value", fosls.Parabolic(u0=1.0), fosls.space_time_box(2), 60_000
    )


def wave():
    """v_t = sigma_x and sigma_t = v_x, with v = 1 at first but 0 at both ends.

    The solution jumps across both diagonals of the space-time square, which the mesh does not
    follow. The residual spreads along the characteristics, so marking by it does not pay.
    """
    domain, options = fosls.space_time_box(3, steps=4), {"marking": fosls.Doerfler(0.25)}
    return Case("Wave with jumps", fosls.Wave(v0=1.0), domain, 80_000, options)


def control():
    """Minimise ||u - 1||^2 + ||q||^2 / 100 subject to -Laplace u = q on the L-shape.

    State and adjoint both have s = 2/3: rate 1/2 against 1/3.
    """
    problem = fosls.OptimalControl(fosls.Poisson(f=0.0), target=1.0, regularization=0.01)
    return Case("Optimal control, L-shape", problem, fosls.l_shape(), 200_000)


CASES = {
    case.__name__: case
    for case in (corner, l_shape, fichera, jump, cook, maxwell, heat, wave, control)
}


def main(output="output", names=CASES, scale=1.0):
    """Run the named cases with `scale` times their unknowns; return histories and quantities."""
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
    results = {}
    for index, name in enumerate(names, 1):
        case = CASES[name]()
        options = {"max_dofs": int(scale * case.max_dofs), **case.options}
        axes = figure.add_subplot(rows, columns, index, title=case.title)
        results[name] = {}
        uniform = {"marking": fosls.Maximum(0), "bisections": case.domain.dim}
        for label, extra in [("adaptive", {}), ("uniform", uniform)]:
            run = fosls.adapt(case.problem, case.domain, **options | extra)
            run.history.plot(axes=axes, label=label)
            value = case.quantity(run.solution) if case.quantity else None
            results[name][label] = {"history": run.history, "quantity": value}
            if COMM.rank == 0:
                print(
                    f"{name:10} {label:8} {run.solution.num_dofs:7} unknowns, estimate "
                    f"{run.solution.estimate:.3e}, rate {run.history.rate():.2f}"
                    + ("" if value is None else f", quantity {value:.7g}"),
                    flush=True,
                )
    save_figure(figure, Path(output) / "adaptive_rates.png", COMM)
    return results


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"no case {unknown.pop()!r}; the cases are {', '.join(CASES)}")
    main(names=sys.argv[1:] or CASES)
