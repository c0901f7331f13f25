"""A pulse on a string splits in two and reflects at the fixed ends.

    v_t - sigma_x = 0,    sigma_t - v_x = 0,    v = 0 at x = 0 and x = 1,

with a bell curve v0 and sigma = 0 at t = 0. Minimise

    ||v_t - sigma_x||^2 + ||sigma_t - v_x||^2 + ||v(0) - v0||^2 + ||sigma(0)||^2

over P3 x P3 on triangles in the (t, x) plane. There are no time steps and so no limit on their
size; refinement follows the pulses. D'Alembert's formula gives the exact solution.

Run: mpirun -n 2 python demos/wave.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_fosls as fosls


def bell(s):
    return np.exp(-(((s - 0.4) / 0.1) ** 2))


def d_alembert(t, x):
    """Both halves of the pulse, continued oddly about the ends."""
    return sum(bell(s % 2) - bell(-s % 2) for s in (x - t, x + t)) / 2


def main(output="output", accuracy=0.01):
    problem = fosls.Wave(v0=lambda x: bell(x[1]))
    domain = fosls.space_time_box(12, T=1.2, steps=12)
    solution = fosls.adapt(problem, domain, degree=3, accuracy=accuracy).solution
    solution.plot(Path(output) / "wave.png", fields=["v"])

    net = fosls.to_torch(solution["v"])
    points = np.random.default_rng(0).uniform(0, (1.2, 1), (1000, 2))
    error = np.abs(net(points).detach().numpy()[:, 0] - d_alembert(*points.T)).max()
    results = {"relative error": solution.relative_error, "largest error": error}
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "wave.safetensors")
        print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
