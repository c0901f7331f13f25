"""CPU time and error of a torch model for -Laplace u = 1 on the L-shape: DeepXDE's PINN and ours.

    python benchmarks/pinn.py [--full | --stored FILE]

DEEPXDE_PYTHON names an interpreter that has DeepXDE; the default is the running one. The aim is
1000 times less time than DeepXDE's full run, at 100 times less error. Both sides use one thread;
imports are not timed, and our forms are cached.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
import torch
import ufl
from dolfinx import fem
from machine import hardware
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

import dolfinx_fosls as fosls

PROBLEM = fosls.Poisson(f=1.0)
PUBLISHED_INTEGRAL = 0.2140758
# DeepXDE's L-shape lacks the upper right quadrant, ours the lower right one.
MIRROR = torch.tensor([1.0, -1.0], dtype=torch.float64)


class Reference:
    """The standard Galerkin solution of degree 5 on a graded mesh, at quadrature points."""

    def __init__(self):
        domain = fosls.l_shape(8, comm=MPI.COMM_SELF)
        for level in range(30):
            reach = 0.4 * 0.5 ** (level / 2)
            near = domain.cells(lambda x, reach=reach: np.hypot(x[0], x[1]) < reach)
            domain = fosls.refine(domain, near)
        mesh, cells = domain.mesh, domain.cells()
        space = fem.functionspace(mesh, ("Lagrange", 5))
        walls = [
            fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, domain.facets()), space)
        ]
        trial, test, u = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
        stiffness = fem.form(ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
        load = fem.assemble_vector(fem.form(test * ufl.dx)).array
        walls[0].set(load)
        u.x.array[:] = spsolve(fem.assemble_matrix(stiffness, walls).to_scipy().tocsc(), load)

        nodes, weights = basix.make_quadrature(basix.CellType.triangle, 20)
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
        edges = corners[:, 1:] - corners[:, :1]
        self.points = torch.from_numpy(corners[:, :1] + nodes @ edges).reshape(-1, 2)
        self.weights = np.outer(abs(np.linalg.det(edges)), weights).ravel()
        self.values = fem.Expression(u, nodes).eval(mesh, cells).ravel()
        integral = self.weights @ self.values
        print(f"reference: integral of u {integral:.8f}, published {PUBLISHED_INTEGRAL}")
        assert abs(integral - PUBLISHED_INTEGRAL) < 1e-7

    def error(self, model):
        """The relative L2 error of a model's first output."""
        with torch.no_grad():
            misfit = model(self.points)[:, 0].numpy() - self.values
        return np.sqrt(self.weights @ misfit**2 / (self.weights @ self.values**2))


def train_pinn(full):
    """What pinn_deepxde.py stores, or None if DeepXDE is not installed."""
    python = os.environ.get("DEEPXDE_PYTHON", sys.executable)
    probe = "import importlib.util as i, sys; sys.exit(not i.find_spec('deepxde'))"
    if subprocess.run([python, "-c", probe], check=False).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "pinn.npz"
        command = [python, Path(__file__).with_name("pinn_deepxde.py"), path, *["--full"] * full]
        subprocess.run(command, check=True, stdout=sys.stderr)
        with np.load(path) as stored:
            return dict(stored)


def rebuild_pinn(stored):
    """The stored network, on our L-shape."""
    arrays = [torch.tensor(stored[name]).double() for name in stored if name.startswith("linears")]

    def pinn(points):
        x = points * MIRROR
        for i in range(0, len(arrays), 2):
            x = torch.nn.functional.linear(x.tanh() if i else x, arrays[i], arrays[i + 1])
        return x

    check = pinn(torch.tensor(stored["points"]).double() * MIRROR)
    assert np.allclose(check.numpy(), stored["values"], atol=1e-5)
    return pinn


def our_model(degree, tol):
    """From the problem to a torch model."""
    run = fosls.adapt(PROBLEM, fosls.l_shape(comm=MPI.COMM_SELF), degree, tol=tol)
    return fosls.to_torch(run.solution)


def main(stored):
    reference = Reference()
    if stored is None:
        print("DeepXDE is not installed; set DEEPXDE_PYTHON to compare with it")
    else:
        pinn = rebuild_pinn(stored)
        ending = "" if stored["finished"] else " (cut off)"
        their_seconds, their_error = float(stored["seconds"]), reference.error(pinn)
        print(
            f"DeepXDE {stored['version']}, {stored['values'].dtype}, {stored['adam_steps']} Adam "
            f"and {stored['lbfgs_steps']} L-BFGS steps{ending}: "
            f"{their_seconds:.0f} s, error {their_error:.2e}"
        )
    for degree, tol in [(2, 1e-2), (3, 3e-3), (3, 1e-3)]:
        seconds = []
        for _ in range(4):  # The first compiles.
            start = time.process_time()
            model = our_model(degree, tol)
            seconds.append(time.process_time() - start)
        seconds, error = np.median(seconds[1:]), reference.error(model)
        line = f"degree {degree}, tol {tol:g}, {model.metadata['num_dofs']} unknowns: "
        line += f"{seconds:.2f} s, error {error:.2e}"
        if stored is not None:
            line += f"; {their_seconds / seconds:.0f} x less time"
            line += f", {their_error / error:.0f} x less error"
        print(line)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="DeepXDE's full run: about an hour")
    parser.add_argument("--stored", help="a file that pinn_deepxde.py wrote earlier")
    arguments = parser.parse_args()
    print(hardware())
    torch.set_num_threads(1)
    with threadpool_limits(1):
        main(dict(np.load(arguments.stored)) if arguments.stored else train_pinn(arguments.full))
