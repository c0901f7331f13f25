"""The torch loss against a stored matrix and DOLFINx's assembly, and the steps of training.

    python benchmarks/loss.py [speed] [training] [vertices]

Everything runs on one thread. docs/benchmarks/training.md has the results.
"""

import argparse
import runpy
import time
import warnings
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


def stored_matrix(loss):
    """Ways to the values c.Ac - 2 b.c + k and their gradients by one product with a stored A.

    Each maps samples (batch, n) to a function without arguments. None pays for autograd, and the
    samples are laid out beforehand as the product likes them.
    """
    residuals = loss._functional.residuals
    operator, shift = residuals.matrix[:, :-1], residuals.matrix[:, [-1]].toarray()
    doubled, load = (2 * operator.T @ operator).tocsr(), -2 * operator.T @ shift
    doubled.data[abs(doubled.data) < 1e-14 * abs(doubled.data).max()] = 0
    doubled.eliminate_zeros()
    doubled.sort_indices()
    doubled.indices, doubled.indptr = (
        a.astype(np.int32) for a in (doubled.indices, doubled.indptr)
    )
    constant = (shift**2).sum() + residuals.remainder.sum()
    with warnings.catch_warnings(action="ignore"):
        arrays = map(torch.from_numpy, (doubled.indptr, doubled.indices, doubled.data))
        tensor = torch.sparse_csr_tensor(*arrays, doubled.shape)

    def by_torch(c, out):
        if c.shape[1] == 1:
            torch.mv(tensor, torch.from_numpy(c[:, 0]), out=out[:, 0])
        else:
            torch.addmm(out, tensor, torch.from_numpy(c), beta=0, out=out)
        return out.numpy()

    def way(product):
        def prepare(samples):
            c = np.ascontiguousarray(samples.T)
            out = torch.from_numpy(np.zeros_like(c))

            def run():
                gradient = product(c, out)
                values = np.einsum("ij,ij->j", gradient, c) / 2 - load[:, 0] @ c + constant
                gradient -= load
                return values, gradient.T

            return run

        return prepare

    return {"SciPy": way(lambda c, out: doubled @ c), "torch": way(by_torch)}


def speed():
    domain = fosls.l_shape(DIVISIONS["1e5"], comm=MPI.COMM_SELF)
    solution = fosls.solve(PROBLEM, domain)
    fosls.LeastSquaresLoss(PROBLEM, fosls.l_shape(comm=MPI.COMM_SELF))  # Compiles.
    start = time.process_time()
    loss = fosls.LeastSquaresLoss(PROBLEM, domain)
    print(f"{solution.num_dofs} unknowns; the loss is built in {time.process_time() - start:.2f} s")
    assemble = plain_assembly(solution)
    print(f"relative difference {loss(loss.from_solution(solution)).item() / assemble() - 1:.1e}")

    ways, best = stored_matrix(loss), loss.from_solution(solution).detach()
    stored = ways["SciPy"](best[None].numpy())()[0].item()
    print(f"relative difference of the stored matrix {stored / assemble() - 1:.1e}")

    for size in (BATCH, 1):
        samples = torch.randn(size, loss.num_coefficients, dtype=torch.float64, requires_grad=True)

        def ours(samples=samples):
            samples.grad = None
            values = loss(samples)
            values.sum().backward()
            return values.detach().numpy(), samples.grad.numpy()

        cases = {"the loss": ours}
        for name, prepare in ways.items():
            peer = cases[f"stored matrix, {name}"] = prepare(samples.detach().numpy())
            for found, wanted in zip(peer(), ours(), strict=True):
                assert abs(found - wanted).max() < 1e-10 * abs(wanted).max()
        cases["DOLFINx"] = assemble
        times = {name: [] for name in cases}
        for _ in range(15):  # Interleaved, so that all cases meet the same machine.
            for name, run in cases.items():
                run()  # Fills the cache, as the previous step of a training would.
                start = time.process_time()
                run()
                times[name].append((time.process_time() - start) / (1 if run is assemble else size))
        for name, seconds in times.items():
            ratio = np.median(np.array(seconds) / times["the loss"])
            print(
                f"batch {size:2}, {name:20} {1e3 * np.median(seconds):6.2f} ms a sample, "
                f"{ratio:5.2f} x the loss"
            )


def training():
    """L-BFGS steps from zero until the estimate is within 1% of the minimum."""
    train = runpy.run_path(Path(__file__).parents[1] / "demos/training/training_loss.py")["train"]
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
