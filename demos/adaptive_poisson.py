"""Grow a network for the temperature in a heat sink, from a Gmsh file.

A chip releases heat, and the tips of the fins are cooled:

    -div(a grad u) = f,    u = 0 on "cooled",    a grad u . n = 0 elsewhere,

with a = 1, f = 1 in "chip" and a = 3, f = 0 in "sink". With the flux sigma = a grad u,
each level minimises

    ||a^(-1/2) (sigma - a grad u)||^2    subject to    f + div sigma = 0

over P1 x RT1. That minimum, over the energy of u, gives the relative error, and its share in
each cell says where to refine. The run ends at an error of 2%. The flux is singular at the eight
re-entrant corners, which slows uniform refinement down; adaptive refinement keeps the rate
N^(-1/2). Every level's solution is exactly a network of depth 5.

Run: mpirun -n 2 python demos/adaptive_poisson.py
"""

from itertools import islice
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

import dolfinx_fosls as fosls
from dolfinx_fosls.plotting import draw_function, draw_mesh, save_figure

COMM = MPI.COMM_WORLD


def main(output="output", accuracy=0.02):
    output = Path(output)
    domain = fosls.read_mesh(Path(__file__).parent / "meshes" / "heat_sink.msh")
    problem = fosls.Poisson(
        f={"chip": 1.0, "sink": 0.0},
        a={"chip": 1.0, "sink": 3.0},
        bcs=[fosls.Dirichlet(0.0, on="cooled")],
    )
    run = fosls.adapt(problem, domain, accuracy=accuracy, progress=True)

    net = fosls.to_torch(run.solution)
    results = {
        "unknowns": run.solution.num_dofs,
        "relative error": run.solution.relative_error,
        "rate": run.history.rate(),
        "network depth": net.depth,
        "network size": net.size,
        "largest |network - FE|": largest_difference(net, run.solution),
    }
    draw(problem, domain, accuracy, run, output / "adaptive_poisson.png")
    if COMM.rank == 0:
        net.save(output / "adaptive_poisson.safetensors")
        run.history.to_csv(output / "adaptive_poisson.csv")
        for name, value in results.items():
            print(f"{name:>22}: {value:{',' if isinstance(value, int) else '.3g'}}")
        print(f"wrote {output}/adaptive_poisson.safetensors, .csv and .png")
    return results


def largest_difference(net, solution):
    """Compare u and sigma with DOLFINx's own evaluation, at a random point in every cell."""
    geometry = solution.domain.mesh.geometry
    cells = solution.domain.cells()
    weights = np.random.default_rng(0).dirichlet(np.ones(3), len(cells))
    points = np.einsum("cv,cvd->cd", weights, geometry.x[geometry.dofmaps[0]])
    expected = np.hstack([field.eval(points, cells) for field in solution.fields.values()])
    difference = np.abs(net(points[:, :2]).detach().numpy() - expected).max()
    return COMM.allreduce(float(difference), MPI.MAX)


def draw(problem, domain, accuracy, run, path):
    """An early mesh, the last solution, and the error beside that of uniform refinement."""
    *_, early = islice(fosls.adapt_levels(problem, domain, accuracy=accuracy), 7)
    budget = 3 * run.solution.num_dofs
    uniform = fosls.adapt(run.solution.problem, domain, max_dofs=budget, marking=fosls.Maximum(0))

    figure = Figure(figsize=(13, 3.9), layout="constrained")
    left, middle, right = figure.subplots(1, 3, gridspec_kw={"wspace": 0.08})
    draw_mesh(early.domain, left, edgecolor="#16324f", linewidth=0.3)
    left.set_title(f"An early mesh: {early.domain.num_cells:,} cells")
    draw_function(run.solution["u"], middle, cmap="inferno")
    middle.set_title(f"Temperature $u$: {run.solution.num_dofs:,} unknowns")
    for axes in (left, middle):
        axes.set_axis_off()
    for label, history in [("adaptive", run.history), ("uniform", uniform.history)]:
        sizes, errors = history.column("network_size"), history.column("relative_error")
        right.loglog(sizes, errors, "o-", markersize=4, label=label)
    right.axhline(accuracy, color="gray", linestyle=":", label="accuracy asked for")
    right.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    right.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    right.yaxis.set_minor_formatter(NullFormatter())
    right.set(xlabel="network size", title="Relative error in the energy norm")
    right.grid(alpha=0.3)
    right.legend()
    save_figure(figure, path, COMM)


if __name__ == "__main__":
    main()
