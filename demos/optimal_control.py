"""Which heating brings a plate's temperature closest to a hot square?

    minimise ||u - z||^2 + lam ||q||^2    subject to    -div grad u = q, u = 0 on the boundary,

with z = 1 on (1/4, 3/4)^2 and 0 around it. The best control is q = -p / lam, where the adjoint p
solves -div grad p = u - z. Both equations become first-order systems, and the sum of their
functionals is minimised over the fields in (P2 x RT2)^2 that keep both balance laws. The mesh is
refined until the error of u is 1%. A sine series gives the exact cost.

Run: mpirun -n 2 python demos/optimal_control.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_fosls as fosls

LAM = 1e-5


def hot_square(x):
    return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.25


def exact_cost():
    m = np.pi * np.arange(1, 400)
    z = np.sqrt(2) * (np.cos(m / 4) - np.cos(3 * m / 4)) / m
    return 0.25 - (np.outer(z, z) ** 2 / (1 + LAM * (m[:, None] ** 2 + m**2) ** 2)).sum()


def main(output="output", accuracy=0.01):
    problem = fosls.OptimalControl(fosls.Poisson(), target=hot_square, regularization=LAM)
    solution = fosls.adapt(problem, fosls.rectangle(8), degree=2, accuracy=accuracy).solution
    solution.plot(Path(output) / "optimal_control.png", fields=["u", "control"])

    net = fosls.to_torch(solution["control"])
    results = {
        "relative error": solution.relative_error,
        "cost": solution.cost,
        "exact cost": exact_cost(),
    }
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "optimal_control.safetensors")
        print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
