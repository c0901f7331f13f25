"""Train a network from zero with the least-squares loss, and watch the loss follow the error.

On the L-shape, -Laplace u = f with u = 0 on the boundary has the singular solution

    u = (1 - x^2) (1 - y^2) r^(2/3) sin(2 phi / 3).

The network puts out u and sigma, and its loss is

    4 ||f + div sigma||^2 + ||sigma - grad u||^2.

For any coefficients, however badly trained, its root is equivalent to the true error

    (||grad(u - u_net)||^2 + ||sigma - sigma_net||^2 + 4 ||div(sigma - sigma_net)||^2)^(1/2).

L-BFGS crawls on the raw coefficients. Behind a preconditioning layer it takes a few steps.

Run: python demos/training/training_loss.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_fosls as fosls
from dolfinx_fosls.plotting import save_figure

COMM = MPI.COMM_WORLD


def exact(x):
    from_bisector = ufl.atan2(-x[0] - x[1], x[1] - x[0])
    corner = (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.cos(2 / 3 * from_bisector)
    return (1 - x[0] ** 2) * (1 - x[1] ** 2) * corner


def true_error(solution):
    flux = ufl.grad(exact(ufl.SpatialCoordinate(solution.domain.mesh)))
    misfit = solution["sigma"] - flux
    squares = (ufl.grad(solution["u"]) - flux) ** 2 + misfit**2 + 4 * ufl.div(misfit) ** 2
    return COMM.allreduce(fem.assemble_scalar(fem.form(squares * ufl.dx(degree=6)))) ** 0.5


def train(loss, layer, steps):
    """The coefficients at the start and after each step."""
    latent = torch.zeros(loss.num_coefficients, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([latent], max_iter=1, max_eval=25, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        value = loss(layer(latent))
        value.backward()
        return value

    path = [layer(latent).detach().clone()]
    for _ in range(steps):
        optimizer.step(closure)
        path.append(layer(latent).detach().clone())
    return torch.stack(path)


def main(output="output", n=24, steps=20):
    output = Path(output)
    problem = fosls.Poisson(f=lambda x: -ufl.div(ufl.grad(exact(x))), conservative=False)
    domain = fosls.l_shape(n)
    loss = fosls.LeastSquaresLoss(problem, domain)
    minimum = fosls.solve(problem, domain).estimate

    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    results, ratios = {}, []
    layers = {"raw": torch.nn.Identity(), "preconditioned": loss.preconditioner(by_field=True)}
    for name, layer in layers.items():
        path = train(loss, layer, steps)
        estimates = loss(path).sqrt().numpy()
        errors = np.array([true_error(loss.to_solution(coefficients)) for coefficients in path])
        (line,) = axes.semilogy(estimates, label=f"root of the loss, {name}")
        axes.semilogy(errors, "o", color=line.get_color(), ms=4, label=f"true error, {name}")
        results[f"estimate / minimum, {name}"] = estimates[-1] / minimum
        ratios += list(estimates / errors)
    results |= {"least estimate / error": min(ratios), "greatest estimate / error": max(ratios)}

    axes.axhline(minimum, color="gray", linestyle=":", label="minimum")
    axes.set(xlabel="L-BFGS step", title=f"Training {loss.num_coefficients:,} coefficients")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    save_figure(figure, output / "training_loss.png", COMM)
    if COMM.rank == 0:
        loss.to_network(path[-1]).save(output / "training_loss.safetensors")
        for name, value in results.items():
            print(f"{name:>35}: {value:.4g}")
    return results


if __name__ == "__main__":
    main()
