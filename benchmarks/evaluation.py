"""Point evaluation of a P1 function on one thread: the network beside DOLFINx and NGSolve.

    python benchmarks/evaluation.py [PART ...] [--dim 2 3]

Parts: peers, latency, scaling, paths, robustness, exports, sizes. The first three give the
headline figures in about two minutes. NGSOLVE_PYTHON may name another interpreter that has
NGSolve. docs/benchmarks/evaluation.md has the results.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import gc
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import torch
from dolfinx import fem, geometry
from dolfinx import mesh as dmesh
from machine import hardware

import dolfinx_fosls as fosls
from dolfinx_fosls.nn.kernel import calls
from dolfinx_fosls.nn.search.index import Index

CELLS, POINTS = 10**5, 10**6
RNG = np.random.default_rng(0)


def timed(work, repeats=3):
    """The median time, and the last result."""
    times = []
    for _ in range(repeats):
        result = None  # Or `to_torch` would reuse the index of the previous network.
        gc.collect()
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def uniform_space(dim, cells=CELLS):
    n = round((cells / (2 if dim == 2 else 6)) ** (1 / dim))
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    return fem.functionspace(create(MPI.COMM_SELF, *[n] * dim), ("P", 1))


def graded_mesh(dim, centre, smallest):
    """Bisected towards a point, with as many cells in each halving of the distance."""
    domain = (fosls.rectangle if dim == 2 else fosls.box)(2, comm=MPI.COMM_SELF)
    ratio = 1.0
    while domain.num_cells < CELLS:
        corners = corners_of(domain.mesh)
        sizes = np.ptp(corners, axis=1).max(axis=1)
        coarseness = sizes / (np.linalg.norm(corners.mean(axis=1) - centre, axis=1) + smallest)
        marked = np.flatnonzero((coarseness > ratio) & (sizes > smallest))
        if len(marked) < (1 if sizes.min() > smallest else domain.num_cells / 50):
            ratio *= 0.9
        else:
            domain = fosls.refine(domain, marked)
    return domain.mesh


def corners_of(mesh):
    return mesh.geometry.x[mesh.geometry.dofmaps[0]][..., : mesh.geometry.dim]


def wavy(space):
    function = fem.Function(space)
    function.interpolate(lambda x: np.sin(3 * x[0] + 2 * x[1] + x[2]))
    return function


def dolfinx_setups(function):
    """DOLFINx's ways from points (n, 3) to values."""
    mesh = function.function_space.mesh
    tree = geometry.bb_tree(mesh, mesh.topology.dim)

    def collisions(x):
        near = geometry.compute_collisions_points(tree, x)
        cells = geometry.compute_colliding_cells(mesh, near, x)
        return function.eval(x, cells.array[cells.offsets[:-1]])

    def ownership(x):
        """Stops at a point's first cell, but builds its tree anew."""
        found = geometry.determine_point_ownership(mesh, x, 0.0)
        return function.eval(found.dest_points, found.dest_cells)

    def in_order(evaluate):
        def sorted_first(x):
            """Neighbouring points then find the tree and the cells in the cache."""
            order = np.lexsort((32 * x).astype(np.int8).T)
            values = np.empty((len(x), 1))
            values[order] = evaluate(x[order])
            return values

        return sorted_first

    ways = {"compute_colliding_cells": collisions, "determine_point_ownership": ownership}
    return ways | {f"{name}, sorted": in_order(way) for name, way in ways.items()}


def with_ngsolve(function, points):
    """Seconds and values on the same mesh, or None without NGSolve."""
    space, python = function.function_space, os.environ.get("NGSOLVE_PYTHON", sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "given.npz"), Path(folder, "result.npz")
        vertices = space.tabulate_dof_coordinates()[:, : points.shape[1]]
        np.savez(
            given,
            vertices=vertices,
            cells=space.dofmap.list,
            values=function.x.array,
            points=points,
        )
        script = Path(__file__).with_name("evaluation_ngsolve.py")
        run = subprocess.run([python, script, given, result], capture_output=True, text=True)
        if "No module named" in run.stderr:
            return None
        if run.returncode:
            raise RuntimeError(run.stderr)
        with np.load(result) as found:
            return float(found["seconds"]), found["values"]


def row(label, seconds, note="", count=POINTS):
    print(f"  {label:<46}{1e6 * seconds / count:8.3f} us a point  {note}", flush=True)


def peers(dim, options):
    function = wavy(uniform_space(dim))
    network, points = fosls.to_torch(function), RNG.random((POINTS, dim))
    x, some = torch.from_numpy(points), points[: options.peer_points]
    values, padded = network(x).detach().numpy(), np.pad(some, ((0, 0), (0, 3 - dim)))
    ours, results = [], {}
    for name, way in dolfinx_setups(function).items():
        # In turns, so that both meet the same machine.
        ours.append(timed(lambda: network(x))[0])
        results[f"DOLFINx, {name}"] = timed(lambda way=way: way(padded), 1)
    results["NGSolve"], ours = with_ngsolve(function, some), np.median(ours)
    row("network", ours)
    for name, result in results.items():
        if result is None:
            print(f"  {name} is not installed")
            continue
        seconds, theirs = result[0] * POINTS / len(some), result[1]
        difference = abs(theirs - values[: len(theirs)])
        agreement = f"values differ by {np.median(difference):.0e} (median), {difference.max():.0e}"
        row(name, seconds, f"{seconds / ours:.0f}x the network; {agreement}")
        assert np.median(difference) < 1e-13


def latency(dim, options):
    """One point a call, beside a float32 perceptron with two hidden layers of 64 ReLU neurons."""
    linear, relu = torch.nn.Linear, torch.nn.ReLU
    mlp = torch.nn.Sequential(linear(dim, 64), relu(), linear(64, 64), relu(), linear(64, 1))
    network, x = fosls.to_torch(wavy(uniform_space(dim))), torch.rand(1000, 1, dim)
    cases = [(network, x.double().unbind()), (mlp, x.unbind())]
    for label, mode in (("autograd on", torch.enable_grad), ("inference", torch.inference_mode)):
        times = np.empty((15, 2))
        with mode():
            for turn, case in np.ndindex(times.shape):
                (model, points), start = cases[case], time.perf_counter()
                for point in points:
                    model(point)
                times[turn, case] = time.perf_counter() - start
        ours, theirs = np.median(times, axis=0)
        note = f"{ours / theirs:.2f}x the perceptron's {1e6 * theirs / len(x):.1f} us"
        row(f"one point, {label}", ours, note, len(x))


def paths(dim, options):
    space, x = uniform_space(dim), torch.from_numpy(RNG.random((POINTS, dim)))
    network, varied = fosls.to_torch(wavy(space)), x.clone().requires_grad_()
    network(x[:1])
    base = timed(lambda: network(x), 5)[0]

    def compare(label, work):
        seconds = timed(work)[0]
        row(label, seconds, f"{seconds / base:.2f}x")

    row("P1", base)
    compare("with both gradients", lambda: network(varied).sum().backward())
    torch.set_num_threads(2)
    compare("two threads", lambda: network(x))
    torch.set_num_threads(1)
    with mock.patch.object(calls, "native", None):
        compare("without the kernel", lambda: network(x))
    for element in (("P", 3), ("RT", 1)):
        other = fosls.to_torch(fem.Function(fem.functionspace(space.mesh, element)))
        compare("{}{}".format(*element), lambda other=other: other(x))
    single, rounded = network.float(), x.float()
    compare("float32", lambda: single(rounded))


def robustness(dim, options):
    space, points = uniform_space(dim), RNG.random((POINTS, dim))
    uniform = fosls.to_torch(wavy(space))
    base = timed(lambda: uniform(torch.from_numpy(points)), 5)[0]
    row("uniform mesh", base)

    def compare(label, network, x, reference=base):
        x = torch.from_numpy(x)
        seconds = timed(lambda: network(x))[0]
        inside = network.contains(x).double().mean()
        row(label, seconds, f"{seconds / reference:.2f}x; {inside:.0%} inside")
        return seconds

    def in_cells(mesh):
        corners = corners_of(mesh)
        weights = RNG.dirichlet(np.ones(dim + 1), POINTS)
        return np.einsum("ni,nij->nj", weights, corners[RNG.integers(len(corners), size=POINTS)])

    for centre, smallest in ((0.3, 1e-9), (0.0, 1e-30)):
        mesh = graded_mesh(dim, centre, smallest)
        function = wavy(fem.functionspace(mesh, ("P", 1)))
        seconds, graded = timed(lambda function=function: fosls.to_torch(function), 1)
        sizes = np.ptp(corners_of(mesh), axis=1).max(axis=1)
        print(
            f"  graded: {len(sizes)} cells of {sizes.min():.0e} to {sizes.max():.0e}; "
            f"to_torch {seconds:.2f} s"
        )
        compare("graded mesh, points spread over the domain", graded, points)
        compare("graded mesh, as many points in each cell", graded, in_cells(mesh))
    compare(
        "uniform mesh, points around it",
        uniform,
        points + np.eye(dim)[RNG.integers(dim, size=POINTS)],
    )
    vertices = space.mesh.geometry.x[:, :dim]
    compare("uniform mesh, points on vertices", uniform, RNG.choice(vertices, POINTS))

    # A ball with a staircase surface is cut out, so outside points lie among the cells.
    corners = corners_of(space.mesh)
    kept = np.flatnonzero(np.linalg.norm(corners.mean(axis=1) - 0.5, axis=1) > 0.4)
    mesh = dmesh.create_submesh(space.mesh, dim, kept.astype(np.int32))[0]
    hollow = fosls.to_torch(wavy(fem.functionspace(mesh, ("P", 1))))
    inside = compare("mesh with a hole, points inside", hollow, in_cells(mesh))
    in_hole = points[~hollow.contains(points).numpy()]
    compare("mesh with a hole, points in the hole", hollow, RNG.choice(in_hole, POINTS), inside)
    # The hardest outside points, a tenth of a cell from the wall: all nearby cells are tried.
    step = 0.1 * np.ptp(corners[0], axis=0) * np.sign(in_hole - 0.5)
    at_wall = in_hole[hollow.contains(in_hole + step).numpy()]
    compare(
        "mesh with a hole, points just off its wall", hollow, RNG.choice(at_wall, POINTS), inside
    )


def scaling(dim, options):
    figures, point = [], np.full((1, dim), 0.5)

    def ready(function):
        network = fosls.to_torch(function)
        network(point)  # The first call completes the index.
        return network

    for cells, repeats in ((CELLS, 3), (10 * CELLS, 1)):
        creating, space = timed(lambda cells=cells: uniform_space(dim, cells), repeats)
        function, count = wavy(space), len(space.dofmap.list)
        seconds = timed(lambda function=function: ready(function), repeats)[0]
        gc.collect()
        tracemalloc.start()  # Sees NumPy's arrays, which are all but the coefficients.
        network = ready(function)
        held, peak = (n + network.coefficients.nbytes for n in tracemalloc.get_traced_memory())
        tracemalloc.stop()
        mesh = network.space.mesh
        del network
        index = timed(lambda mesh=mesh: Index(mesh, point.dtype).locate(point, False))[0]
        print(
            f"  {count:>8} cells: index {index:.2f} s; to_torch {seconds:.2f} s, "
            f"{seconds / creating:.1f}x mesh and space; holds {held / count:.0f} B a cell, "
            f"peak {peak / count:.0f} B",
            flush=True,
        )
        figures.append(np.array([index, seconds, held, peak]) / count)
    text = "  for 10x the cells: index {:.1f}x, to_torch {:.1f}x, memory held {:.1f}x, peak {:.1f}x"
    print(text.format(*(10 * figures[1] / figures[0])))


def exports(dim, options):
    import onnxruntime

    network, points = fosls.to_torch(wavy(uniform_space(dim))), RNG.random((POINTS, dim))
    values = network(points).detach().numpy()
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        paths = {suffix: Path(folder, f"u{suffix}") for suffix in (".safetensors", ".pt2", ".onnx")}
        for path in paths.values():
            network.save(path)
        program = torch.export.load(paths[".pt2"]).module()
        session = onnxruntime.InferenceSession(paths[".onnx"], settings)
        models = {
            ".safetensors": fosls.nn.load(paths[".safetensors"]),
            ".pt2": lambda x: program(torch.from_numpy(x)),
            ".onnx": lambda x: session.run(None, {"points": x})[0],
        }
        for suffix, model in models.items():
            with torch.no_grad():
                batches = np.split(points, 50)
                seconds, found = timed(lambda m=model, b=batches: np.vstack([m(x) for x in b]))
            size = paths[suffix].stat().st_size / 1e6
            row(suffix, seconds, f"{size:.1f} MB; differs by {abs(found - values).max():.0e}")


def sizes(dim, options):
    print("  cells, weights a cell, and the C of the bound C d^2 sum s(i) almost everywhere")
    for element in [("DG", 0), ("P", 1), ("RT", 1), ("N1curl", 1)]:
        figures = []
        for cells in (400, 3000, 25000):
            space = fem.functionspace(uniform_space(dim, cells).mesh, element)
            function, dofs = fem.Function(space), space.dofmap.list
            function.x.array[:] = RNG.standard_normal(len(function.x.array))
            each = fosls.to_torch(function).size / len(dofs)
            constant = fosls.basis_network(space, almost_everywhere=True).size / dofs.size / dim**2
            figures.append(f"{len(dofs):>6} {each:5.1f} {constant:.3f}")
        print(f"  {element[0]:>6}{element[1]}:", " | ".join(figures), flush=True)


def main():
    every = (peers, latency, scaling, paths, robustness, exports, sizes)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=list(parts))
    parser.add_argument("--dim", nargs="+", type=int, choices=[2, 3], default=[2, 3])
    parser.add_argument("--peer-points", type=int, default=POINTS // 4, help="up to 1000000")
    options = parser.parse_args()
    if calls.native is None:
        sys.exit("the kernel is not built: run `make setup`")
    torch.set_num_threads(1)
    print(f"{hardware()}; one thread; torch {torch.__version__}")
    for name in options.parts or parts:
        for dim in options.dim:
            print(f"{name}, {dim}D")
            parts[name](dim, options)


if __name__ == "__main__":
    main()
