"""Cook's membrane: a tapered plate, clamped on the left and sheared on the right.

    -div sigma = 0,    sigma = C eps(u) = 2 mu eps(u) + lam div(u) I,

with u = 0 on "left", sigma n = (0, 1/16) on "right" and no traction elsewhere, in plane stress with
E = 1 and Poisson's ratio 1/3. Minimise

    ||C^(-1/2) (sigma - C eps(u))||^2

over the fields in P2^2 x RT2^2 that balance forces and moments in every cell, and refine towards
the singular upper left corner until the error is 0.5%. The vertical displacement at (48, 52)
tends to the benchmark's value 23.97.

Run: mpirun -n 2 python demos/elasticity.py
"""

from pathlib import Path

from mpi4py import MPI

import torch

import dolfinx_fosls as fosls


def main(output="output", accuracy=0.005):
    bcs = [fosls.Dirichlet(0.0, on="left"), fosls.Neumann((0.0, 1 / 16), on="right")]
    problem = fosls.Elasticity(E=1.0, nu=1 / 3, plane="stress", bcs=bcs)
    solution = fosls.adapt(problem, fosls.mesh.cook_membrane(4), 2, accuracy=accuracy).solution
    solution.plot(Path(output) / "elasticity.png")

    net = fosls.to_torch(solution["u"])
    deflection = net(torch.tensor([48.0, 52.0], dtype=torch.float64))[1].item()
    results = {"relative error": solution.relative_error, "deflection": deflection}
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "elasticity.safetensors")
        print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
