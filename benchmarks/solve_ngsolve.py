"""One contender of `solve.py`: the same least-squares problem in NGSolve, on 2 threads.

Usage: python solve_ngsolve.py PDE MESH.npz SETUP REPEATS [FUNCTIONAL]

The iterative set-ups are told the minimal functional and stop as soon as they match it to
4 digits, which no real stopping test could do sooner.
"""

import json
import sys
import time

import netgen.meshing
import ngsolve as ng
import numpy as np
from machine import peak_memory


def read_mesh(path):
    arrays = np.load(path)
    dim = arrays["points"].shape[1]
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(arrays["points"])
    for codim, name in enumerate(["cells", "boundary"]):
        region = mesh.AddRegion(name, dim=dim - codim)
        mesh.AddElements(dim=dim - codim, index=region, data=arrays[name], base=0)
    return ng.Mesh(mesh)


def statement(pde, mesh):
    """The two spaces, the operator L and the data F."""
    if pde == "poisson":
        spaces = [ng.H1(mesh, order=1, dirichlet="boundary"), ng.HDiv(mesh, order=0, RT=True)]
        return spaces, lambda u, s: [-ng.div(s), s - ng.grad(u)], ng.CF(1)
    spaces = [ng.HCurl(mesh, order=0, dirichlet="boundary"), ng.HCurl(mesh, order=0)]
    return spaces, lambda u, s: [ng.curl(s) + u, ng.curl(u) - s], ng.CF((1, 1, 1))


def block_amg(pde, setup, spaces):
    """NGSolve's multigrid for each field that it has one for; it has none for H(div)."""
    blocks, forms = [], []
    for space in spaces:
        u, v = space.TnT()
        if pde == "maxwell":
            energy, kind = ng.curl(u) * ng.curl(v) + u * v, "hcurlamg"
        elif space is spaces[0]:
            energy, kind = ng.grad(u) * ng.grad(v), "h1amg"
        else:
            energy, kind = ng.div(u) * ng.div(v) + u * v, "local"
        form = ng.BilinearForm(energy * ng.dx)
        blocks.append(ng.Preconditioner(form, kind, GS=setup.endswith("seidel")))
        forms.append(form.Assemble())
    return blocks, forms


class BlockDiagonal:
    def __init__(self, space, blocks):
        self.blocks = [(space.Range(i), block) for i, block in enumerate(blocks)]

    def Mult(self, x, y):
        for part, block in self.blocks:
            block.Mult(x[part], y[part])


def solve(pde, mesh, setup, target):
    spaces, operator, f = statement(pde, mesh)
    space = spaces[0] * spaces[1]
    trial, test = (operator(*functions) for functions in space.TnT())
    energy = sum(ng.InnerProduct(a, b) for a, b in zip(trial, test, strict=True))
    form = ng.BilinearForm(energy.Compile() * ng.dx, symmetric=True).Assemble()
    load = ng.LinearForm(f * test[0] * ng.dx).Assemble()
    solution, free = ng.GridFunction(space), space.FreeDofs()
    if setup == "cholesky":
        solution.vec.data = form.mat.Inverse(free, inverse="sparsecholesky") * load.vec
        return solution, 0
    if setup.startswith("amg"):
        blocks, _forms = block_amg(pde, setup, spaces)
        preconditioner = BlockDiagonal(space, blocks)
    elif setup == "patches":
        patches = space.CreateSmoothingBlocks(blocktype="vertexpatch")
        preconditioner = form.mat.CreateBlockSmoother(patches, GS=True)
    else:
        preconditioner = form.mat.CreateSmoother(free, GS=setup == "gauss-seidel")
    at_zero = ng.Integrate(f * f, mesh, order=0)
    return solution, conjugate_gradients(
        form.mat, preconditioner, load.vec, solution.vec, at_zero - target * (1 + 5e-5)
    )


def conjugate_gradients(matrix, preconditioner, load, x, descent):
    """Iterate until the functional has fallen by `descent`."""
    residual, direction, work = (load.CreateVector() for _ in range(3))
    residual.data = load
    preconditioner.Mult(residual, direction)
    product = ng.InnerProduct(residual, direction)
    for iteration in range(1, 20_000):
        work.data = matrix * direction
        step = product / ng.InnerProduct(work, direction)
        x.data += step * direction
        descent -= step * product
        if descent <= 0:
            return iteration
        residual.data -= step * work
        preconditioner.Mult(residual, work)
        previous, product = product, ng.InnerProduct(residual, work)
        direction *= product / previous
        direction.data += work
    raise RuntimeError("CG did not converge")


def main(pde, path, setup, repeats, target="0"):
    ng.SetNumThreads(2)
    ng.ngsglobals.msg_level = 0
    times = []
    with ng.TaskManager():
        for _ in range(int(repeats)):
            mesh = read_mesh(path)
            start = time.perf_counter()
            solution, iterations = solve(pde, mesh, setup, float(target))
            times.append(time.perf_counter() - start)
        _, operator, f = statement(pde, mesh)
        first, second = operator(*solution.components)
        functional = ng.Integrate((first - f) * (first - f) + second * second, mesh, order=2)
    result = {"times": times, "functional": functional, "iterations": iterations}
    print(json.dumps(result | {"memory": peak_memory(), "num_dofs": solution.space.ndof}))


if __name__ == "__main__":
    main(*sys.argv[1:])
