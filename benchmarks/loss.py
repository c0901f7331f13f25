"""The torch loss against DOLFINx's assembly, and the steps that training takes.

    python benchmarks/loss.py [speed] [training] [vertices]

Everything runs on one thread. The targets: loss and gradient 10 times faster a sample than
assembly; the minimal estimate within 1% in 100 steps; a 1.5-fold fall by moving vertices.
"""

import argparse
import runpy
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem
from machine import hardware
from threadpoolctl import threadpool_limits

import dolfinx_fosls as fosls

PROBLEM = fosls.Poisson(f=1.0)
DIVISIONS = {"1e3": 9, "1e5": 91}
BATCH = 32


def plain_assembly(solution):
    """The functional and its gradient as a DOLFINx user would assemble them."""
    u, sigma = solution["u"].copy(), solution["sigma"].copy()
    misfit = sigma - ufl.grad(u)
    functional = (4 * (1 + ufl.div(sigma)) ** 2 + ufl.inner(misfit, misfit)) * ufl.dx
    value = fem.form(functional)
    gradients = [(fem.form(ufl.derivative(functional, f)), f.x.array.copy()) for f in (u, sigma)]

    def assemble():
        for form, array in gradients:
            array[:] = 0
            fem.assemble_vector(array, form)
        return fem.assemble_scalar(value)

    return assemble


def speed():
    domain = fosls.l_shape(DIVISIONS["1e5"], comm=MPI.COMM_SELF)
    solution = fosls.solve(PROBLEM, domain)
    fosls.LeastSquaresLoss(PROBLEM, fosls.l_shape(comm=MPI.COMM_SELF))  # Compiles.
    start = time.process_time()
    loss = fosls.LeastSquaresLoss(PROBLEM, domain)
    print(f"{solution.num_dofs} unknowns; the loss is built in {time.process_time() - start:.2f} s")
    assemble = plain_assembly(solution)
    print(f"relative difference {loss(loss.from_solution(solution)).item() / assemble() - 1:.1e}")

    def step(size):
        coefficients = torch.randn(size, loss.num_coefficients, dtype=torch.float64)
        coefficients.requires_grad_()

        def run():
            coefficients.grad = None
            loss(coefficients).mean().backward()

        return run, size

    def assemble_batch():
        for _ in range(8):
            assemble()

    cases = {"DOLFINx": (assemble_batch, 8), f"batch {BATCH}": step(BATCH), "batch 1": step(1)}
    times = {name: [] for name in cases}
    for _ in range(15):  # Interleaved, so that all cases meet the same machine.
        for name, (run, samples) in cases.items():
            start = time.process_time()
            run()
            times[name].append((time.process_time() - start) / samples)
    for name, seconds in times.items():
        ratio = np.median(np.array(times["DOLFINx"]) / seconds)
        print(f"{name:10} {1e3 * np.median(seconds):6.2f} ms a sample, {ratio:5.1f} x")


def training():
    """L-BFGS steps from zero until the estimate is within 1% of the minimum."""
    train = runpy.run_path(Path(__file__).parents[1] / "demos" / "training_loss.py")["train"]
    for n in DIVISIONS.values():
        domain = fosls.l_shape(n, comm=MPI.COMM_SELF)
        best = fosls.solve(PROBLEM, domain, solver="direct")
        loss = fosls.LeastSquaresLoss(PROBLEM, domain)
        layers = {
            "preconditioner()": loss.preconditioner,
            "by_field=True": lambda loss=loss: loss.preconditioner(by_field=True),
            "raw": torch.nn.Identity,
        }
        for name, make in layers.items():
            start = time.process_time()
            layer = make()
            seconds = time.process_time() - start
            ratios = loss(train(loss, layer, 100)).sqrt().numpy() / best.estimate
            steps = next(iter(np.flatnonzero(ratios <= 1.01)), ">100")
            print(
                f"{best.num_dofs:6} unknowns, {name:16} {steps:>4} steps; after 100 steps "
                f"{ratios[-1]:7.3f} x the minimum; set-up {seconds:.2f} s"
            )


def vertices():
    layer = fosls.System(
        {"u": fosls.H1(bcs=[fosls.Essential(0.0)]), "sigma": fosls.Hdiv()},
        lambda domain, u, sigma: [u - 0.02 * ufl.div(sigma) - 1, sigma - 0.02 * ufl.grad(u)],
    )
    cases = [("L-shape", PROBLEM, fosls.l_shape, n, 1) for n in (8, 16, 32)]
    cases += [("L-shape", PROBLEM, fosls.l_shape, 8, 2), ("layer", layer, fosls.rectangle, 12, 1)]
    for name, problem, shape, n, degree in cases:
        start = time.process_time()
        run = fosls.train_vertices(problem, shape(n, comm=MPI.COMM_SELF), degree)
        first, last = run.estimates[0], run.solution.estimate
        print(
            f"{name:8} n = {n:2}, degree {degree}, {run.solution.num_dofs:5} unknowns: "
            f"{first:.4f} -> {last:.4f} ({first / last:.2f} x) in {len(run.estimates) - 1} steps, "
            f"{time.process_time() - start:.1f} s"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, training, vertices)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(parts))
    chosen = parser.parse_args().parts or parts
    print(hardware())
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with threadpool_limits(1):
        for name in chosen:
            parts[name]()
