"""Learn the solutions of a family of problems without ever solving one.

On the unit square, with u = 0 on the boundary,

    -div(a grad u) = 1 + tilt (2 x - 1),

where a = lower in the lower left quarter, upper in the upper right one, and 1 elsewhere. A small
network maps (lower, upper, tilt) to the finite element coefficients. It is trained on the mean of

    ||f + div sigma||^2 + ||a^(-1/2) (sigma - a grad u)||^2

over random parameters. For unseen parameters that loss is then an estimate of the network's error

    (||a^(1/2) grad e_u||^2 + ||a^(-1/2) e_sigma||^2 + ||div e_sigma||^2)^(1/2),

which is measured here against solutions of higher degree.

Run: python demos/training/training_family.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.stats import spearmanr

import dolfinx_fosls as fosls
from dolfinx_fosls.plotting import save_figure

COMM = MPI.COMM_WORLD
RANGES = {"lower": (1, 10), "upper": (1, 10), "tilt": (-1, 1)}


def conductivity(lower, upper):
    return {
        lambda x: (x[0] < 0.5) & (x[1] < 0.5): lower,
        lambda x: (x[0] > 0.5) & (x[1] > 0.5): upper,
        lambda x: (x[0] < 0.5) != (x[1] < 0.5): 1.0,
    }


def member(lower, upper, tilt):
    return fosls.Poisson(f=lambda x: 1 + tilt * (2 * x[0] - 1), a=conductivity(lower, upper))


def true_error(solution):
    domain = solution.domain
    reference = fosls.solve(solution.problem, domain, degree=3)
    a = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    for region, value in solution.problem.a.items():
        a.interpolate(lambda x, value=value: np.full(x.shape[1], value), domain.cells(region))
    u, sigma = (solution[name] - reference[name] for name in ("u", "sigma"))
    squares = a * ufl.grad(u) ** 2 + sigma**2 / a + ufl.div(sigma) ** 2
    return COMM.allreduce(fem.assemble_scalar(fem.form(squares * ufl.dx))) ** 0.5


def main(output="output", n=16, steps=1000, unseen=40):
    loss = fosls.LeastSquaresLoss(member, fosls.rectangle(n), parameters=RANGES)
    low, high = torch.tensor(list(RANGES.values()), dtype=torch.float64).T
    torch.manual_seed(0)
    last = torch.nn.Linear(32, loss.num_coefficients)
    model = torch.nn.Sequential(
        torch.nn.Linear(3, 32), torch.nn.GELU(), torch.nn.Linear(32, 32), torch.nn.GELU(), last
    ).double()
    for weights in last.parameters():
        torch.nn.init.zeros_(weights)
    preconditioner = loss.preconditioner()

    def predict(count):
        """Random parameters, and the model's coefficients for them."""
        place = torch.rand(count, 3, dtype=torch.float64)
        # The latent variables' squares add up to about the loss of zero, whatever their number.
        latent = model(4 * place - 2) / loss.num_coefficients**0.5
        return preconditioner(latent), low + place * (high - low)

    optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    history = []
    for _ in range(steps):
        optimizer.zero_grad()
        value = loss(*predict(16)).mean()
        value.backward()
        optimizer.step()
        schedule.step()
        history.append(value.item() ** 0.5)

    with torch.no_grad():
        coefficients, parameters = predict(unseen)
    estimates = loss(coefficients, parameters).sqrt().numpy()
    pairs = zip(coefficients, parameters, strict=True)
    errors = np.array([true_error(loss.to_solution(*pair)) for pair in pairs])
    results = {
        "fall of the estimate": history[0] / history[-1],
        "rank correlation": spearmanr(estimates, errors).statistic,
        "least estimate / error": (estimates / errors).min(),
        "greatest estimate / error": (estimates / errors).max(),
    }

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(history, linewidth=0.8)
    left.set(xlabel="Adam step", ylabel="root of the mean loss", title="Training without data")
    right.plot(errors, estimates, "o", ms=4)
    right.axline((errors.min(), errors.min()), slope=1, color="gray", linestyle=":")
    right.set(xlabel="true error", ylabel="root of the loss", title="Unseen parameters")
    save_figure(figure, Path(output) / "training_family.png", COMM)
    if COMM.rank == 0:
        for name, value in results.items():
            print(f"{name:>26}: {value:.3g}")
    return results


if __name__ == "__main__":
    main()
