"""Time from mesh to solution on 2 cores, beside a plain DOLFINx script and beside NGSolve.

Usage: python solve.py [CASE ...] [--repeats 3]

NGSolve is optional: set NGSOLVE_PYTHON to an interpreter that has it.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

from machine import hardware

HERE = Path(__file__).parent
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
NGSOLVE = os.environ.get("NGSOLVE_PYTHON", sys.executable)
REPEATED_BELOW = 100  # seconds; a slower contender runs once
NGSOLVE_SETUPS = {
    "poisson": ["cholesky", "jacobi", "gauss-seidel", "amg+jacobi", "amg+gauss-seidel", "patches"],
    "maxwell": ["jacobi", "gauss-seidel", "amg", "patches", "cholesky"],
}
# PDE, dimension, cells a side
PEER_CASES = {
    "poisson2d": ("poisson", 2, 500),
    "poisson3d": ("poisson", 3, 32),
    "maxwell": ("maxwell", 3, 30),
}


def run(*command, timeout=None):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=timeout)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1]) if done.stdout else None


def dolfinx(*arguments, ranks=2):
    return run(MPIRUN, "-n", ranks, sys.executable, HERE / "solve_dolfinx.py", *arguments)


def show(name, result, ours):
    if abs(result["functional"] / ours["functional"] - 1) > 1e-4:
        raise RuntimeError(f"{name}: functional {result['functional']}, not {ours['functional']}")
    seconds = median(result["times"])
    print(
        f"  {name:28}{seconds:8.2f} s {seconds / median(ours['times']):6.1f}x"
        f"{result['memory'] / 1e9:7.2f} GB{result['iterations']:6} iterations"
        f"   J = {result['functional']:.6e}   {len(result['times'])} runs",
        flush=True,
    )


def show_ours(name, ours):
    show(name, ours, ours)
    stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in ours["stages"].items())
    products = median(ours["times"]) / ours["product"]
    print(f"    {ours['num_dofs']} unknowns; {products:.0f} matrix-vector products; {stages}")


def against_peers(case, repeats):
    pde = case[0]
    ours = dolfinx("ours", *case, max(repeats, 3))
    show_ours("dolfinx_fosls", ours)
    exact = dolfinx("mumps", *case, 1)
    if repeats > 1 and exact["times"][0] < REPEATED_BELOW:
        exact["times"] += dolfinx("mumps", *case, repeats - 1)["times"]
    show("DOLFINx + MUMPS", exact, ours)
    if subprocess.run([NGSOLVE, "-c", "import ngsolve"], capture_output=True).returncode:
        print("  NGSolve is not installed")
        return
    with tempfile.TemporaryDirectory() as folder:
        mesh = Path(folder) / "mesh.npz"
        dolfinx("mesh", *case, 1, mesh, ranks=1)
        command = [NGSOLVE, HERE / "solve_ngsolve.py", pde, mesh]
        best = None
        for setup in NGSOLVE_SETUPS[pde]:
            # A set-up that cannot be the fastest is cut off, and not repeated.
            limit = best and 1.2 * best + 6
            try:
                result = run(*command, setup, 1, exact["functional"], timeout=limit)
            except subprocess.TimeoutExpired:
                print(f"  {'NGSolve ' + setup:28} cut off after {limit:.0f} s", flush=True)
                continue
            if best is None or result["times"][0] < 1.2 * best:
                more = (repeats if setup == "cholesky" else max(repeats, 3)) - 1
                if more and result["times"][0] < REPEATED_BELOW:
                    result["times"] += run(*command, setup, more, exact["functional"])["times"]
                best = min(best or float("inf"), median(result["times"]))
            show(f"NGSolve {setup}", result, ours)


def in_turn(contenders, rounds):
    """Alternate the contenders, so that all meet the same machine, and pool each one's times."""
    results = [[contender() for contender in contenders] for _ in range(rounds)]
    return [
        runs[-1] | {"times": [seconds for run in runs for seconds in run["times"]]}
        for runs in zip(*results, strict=True)
    ]


def growth(repeats):
    sizes = [partial(dolfinx, "ours", "poisson", 3, n, runs) for n, runs in [(32, 3), (68, 1)]]
    small, large = in_turn(sizes, repeats)
    show_ours("Poisson 3D", small)
    show_ours("Poisson 3D", large)
    first, second = (median(result["times"]) / result["num_dofs"] for result in (small, large))
    kilobytes = large["memory"] / large["num_dofs"] / 1e3
    print(f"  time per unknown grows {second / first:.2f}x; {kilobytes:.2f} kB an unknown")


def two_copies(case):
    """The slower of two serial solves side by side: what the machine's second core is worth."""
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda _: dolfinx("ours", *case, 1, ranks=1), range(2))
        return max(results, key=lambda result: result["times"])


def ranks(repeats):
    for name, case in PEER_CASES.items():
        alone = [partial(dolfinx, "ours", *case, 1, ranks=n) for n in (1, 2)]
        one, two, copy = in_turn([*alone, partial(two_copies, case)], max(repeats, 3))
        show(f"{name}, 1 rank", one, two)
        show(f"{name}, 2 ranks", two, two)
        limit = 2 * median(one["times"]) / median(copy["times"])
        print(f"    two independent serial solves at once gain {limit:.2f}x")


def adaptive(repeats):
    result = dolfinx("adaptive", "poisson", 2, 1_100_000, max(repeats, 3))
    if abs(result["functional"] / result["cold_functional"] - 1) > 1e-4:
        raise RuntimeError("the adaptive run and the cold solve disagree")
    whole, cold = median(result["times"]), median(result["cold"])
    print(f"  {len(result['levels'])} levels to {result['num_dofs']} unknowns: {whole:.2f} s")
    print(f"  cold solve on the last mesh: {cold:.2f} s; ratio {whole / cold:.2f}")
    print(f"  peak memory {result['memory'] / 1e9:.2f} GB")
    print(f"  iterations: {[count for _, count in result['levels'] if count]}")


def main():
    others = {"growth": growth, "ranks": ranks, "adaptive": adaptive}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", choices=[*PEER_CASES, *others])
    parser.add_argument("--repeats", type=int, default=3, help="of the runs that take long")
    arguments = parser.parse_args()
    print(hardware())
    for name in arguments.cases or [*PEER_CASES, *others]:
        print(name, flush=True)
        if name in PEER_CASES:
            against_peers(PEER_CASES[name], arguments.repeats)
        else:
            others[name](arguments.repeats)


if __name__ == "__main__":
    main()
