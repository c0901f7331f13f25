"""A warm rod with cold ends, solved for all times at once.

    u_t - a u_xx = 0,    u = 0 at x = 0 and x = 1,    u = 1 at t = 0.

With sigma = -a u_x and length^2 = a T, minimise

    T ||u_t + sigma_x||^2 + ||sigma + a u_x||^2 / a + ||u(0) - 1||^2

over P1 x P1 on triangles in the (t, x) plane. The initial and the boundary values disagree in
two corners, and refinement finds them, in time as in space. The error there falls slowly, so the
run is given a number of unknowns and not an accuracy. Both fields are continuous and piecewise
linear, so the result is a plain ReLU network of (t, x).

Run: mpirun -n 2 python demos/heat.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_fosls as fosls

A = 0.1


def fourier_series(t, x):
    m = np.pi * np.arange(1, 200, 2)[:, None]
    return (4 / m * np.exp(-A * m**2 * t) * np.sin(m * x)).sum(axis=0)


def main(output="output", max_dofs=20_000):
    problem = fosls.Parabolic(u0=1.0, a=A)
    solution = fosls.adapt(problem, fosls.space_time_box(8), max_dofs=max_dofs).solution
    solution.plot(Path(output) / "heat.png", fields=["u"])

    net = fosls.to_torch(solution["u"], activations="relu")
    points = np.random.default_rng(0).uniform((0.1, 0), (1, 1), (1000, 2))
    error = np.abs(net(points).detach().numpy()[:, 0] - fourier_series(*points.T)).max()
    results = {"relative error": solution.relative_error, "largest error after t = 0.1": error}
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "heat.safetensors")
        print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
