"""A steel part, a boss on a plate, is quenched in oil from 850 degrees Celsius. Units are SI.

    rho c du/dt - div(k grad u) = 0,    k du/dn = h (60 - u) on the whole surface.

`march` solves one slab of time after another, and chooses the steps and the mesh for the accuracy.
The network takes (t, x, y, z), and autograd gives the cooling rate, which decides how hard the
steel gets.

Run: mpirun -n 2 python demos/quenching.py
"""

from pathlib import Path

from mpi4py import MPI

import torch
from dolfinx.mesh import create_submesh

import dolfinx_fosls as fosls

CORE = (0.02, 0.04, 0.03)  # the middle of the boss


def part():
    stock = fosls.box((4, 3, 3), upper=(0.08, 0.06, 0.06))
    kept = stock.cells(lambda x: (x[2] < 0.021) | ((x[0] < 0.041) & (x[1] > 0.019)))
    return fosls.Domain(create_submesh(stock.mesh, 3, kept)[0])


def main(output="output", accuracy=0.03, animate=True):
    oil = fosls.Robin(1500.0, ambient=60.0)
    problem = fosls.Parabolic(u0=850.0, a=30.0, capacity=7800 * 600.0, bcs=[oil])
    run = fosls.march(problem, part(), T=45.0, degree=2, accuracy=accuracy)

    run.plot(Path(output) / "quenching.png", plane=(1, CORE[1]))
    run.write(Path(output) / "quenching.pvd", times=[0, 15, 30, 45])
    if animate:
        run.plot(Path(output) / "quenching.gif", plane=(1, CORE[1]))

    net = fosls.to_torch(run)
    point = torch.tensor([30.0, *CORE], dtype=torch.float64, requires_grad=True)
    temperature = net(point)[net.fields["u"]]
    (gradient,) = torch.autograd.grad(temperature, point)
    results = {
        "relative error": run.relative_error,
        "core after 30 s, in C": temperature.item(),
        "its cooling rate, in K/s": -gradient[0].item(),
    }
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "quenching.safetensors")
        print(*(f"{name}: {value:.4g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
