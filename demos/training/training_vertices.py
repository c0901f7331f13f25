"""Train the hidden layers: move the vertices, and keep the network's size.

Two problems whose solutions a uniform mesh serves badly:

    corner:  Laplace u = 0 on the L-shape, with the values of r^(2/3) sin(2 phi / 3) all around;
    layer:   u - eps^2 Laplace u = 1 on the unit square, u = 0 on the boundary, eps = 0.02,
             as the system u - eps div sigma = 1, sigma = eps grad u.

Each step solves for the output layer, and then moves the vertices down the gradient of the
minimal functional.

Run: python demos/training/training_vertices.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from matplotlib.figure import Figure

import dolfinx_fosls as fosls
from dolfinx_fosls.plotting import draw_mesh, save_figure

COMM = MPI.COMM_WORLD
EPS = 0.02


def corner_function(x):
    phi = np.arctan2(x[1], x[0]) % (2 * np.pi)
    return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(2 / 3 * phi)


CORNER = fosls.Poisson(
    bcs=[fosls.Dirichlet(corner_function, on="outer"), fosls.Dirichlet(0.0, on="reentrant")],
    conservative=False,
)
LAYER = fosls.System(
    fields={"u": fosls.H1(bcs=[fosls.Essential(0.0)]), "sigma": fosls.Hdiv()},
    residuals=lambda domain, u, sigma: [u - EPS * ufl.div(sigma) - 1, sigma - EPS * ufl.grad(u)],
)


def main(output="output", steps=40):
    cases = {"corner": (CORNER, fosls.l_shape(8)), "layer": (LAYER, fosls.rectangle(12))}
    figure = Figure(figsize=(12.5, 4), layout="constrained")
    *pictures, curves = figure.subplots(1, 3)
    results = {}
    for axes, (name, (problem, domain)) in zip(pictures, cases.items(), strict=True):
        run = fosls.train_vertices(problem, domain, steps=steps)
        results[name] = run.estimates[0] / run.solution.estimate
        draw_mesh(run.solution.domain, axes, edgecolor="#16324f", linewidth=0.5)
        axes.set_title(f"The trained mesh for the {name}")
        axes.set_axis_off()
        curves.plot(np.array(run.estimates) / run.estimates[0], label=name)
        if COMM.rank == 0:
            print(f"{name}: the estimate fell {results[name]:.2f}-fold")
    curves.set(xlabel="step", ylim=(0, 1.02), title="Estimate, relative to the first")
    curves.legend()
    save_figure(figure, Path(output) / "training_vertices.png", COMM)
    return results


if __name__ == "__main__":
    main()
