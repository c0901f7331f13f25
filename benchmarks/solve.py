"""The paper's plain least squares on 2 cores, beside the same method in DOLFINx and in NGSolve.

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
# The likely winners first, since a set-up that cannot be the fastest is cut off.
DOLFINX_SETUPS = {2: ["mumps-amf", "jacobi", "sor", "mumps"], 3: ["jacobi", "sor", "mumps"]}
NGSOLVE_SETUPS = {
    ("poisson", 2): ["cholesky", "jacobi", "amg+jacobi", "amg+gauss-seidel", "patches"],
    ("poisson", 3): ["jacobi", "gauss-seidel", "amg+jacobi", "amg+gauss-seidel", "cholesky"],
    ("maxwell", 3): ["jacobi", "gauss-seidel", "amg", "patches", "cholesky"],
}
# PDE, dimension, cells per side
PEER_CASES = {
    "poisson2d": ("poisson", 2, 500),
    "poisson3d": ("poisson", 3, 32),
    "maxwell": ("maxwell", 3, 30),
}
RANK_CASES = {
    "conservative2d": ("conservative", 2, 700),
    "conservative3d": ("conservative", 3, 48),
    **PEER_CASES,
}


def run(*command, timeout=None):
    limit = ["timeout", str(timeout)] if timeout else []  # It also ends the ranks of mpirun.
    done = subprocess.run([*limit, *map(str, command)], capture_output=True, text=True)
    if timeout and done.returncode == 124:
        raise TimeoutError
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1]) if done.stdout else None


def has_ngsolve():
    return not subprocess.run([NGSOLVE, "-c", "import ngsolve"], capture_output=True).returncode


def dolfinx(*arguments, ranks=2, timeout=None):
    return run(
        MPIRUN, "-n", ranks, sys.executable, HERE / "solve_dolfinx.py", *arguments, timeout=timeout
    )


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
    print(f"    {ours['num_dofs']} unknowns; {stages}")


def race(name, setups, contender, ours, repeats):
    """Run `contender(setup, runs, timeout)` for each set-up, and repeat those near the best."""
    best = None
    for setup in setups:
        limit = best and 1.2 * best + 3
        try:
            result = contender(setup, 1, limit)
        except TimeoutError:
            print(f"  {name + ' ' + setup:28} cut off after {limit:.0f} s", flush=True)
            continue
        if best is None or result["times"][0] < 1.2 * best:
            if repeats > 1:
                result["times"] += contender(setup, repeats - 1, None)["times"]
            best = min(best or float("inf"), median(result["times"]))
        show(f"{name} {setup}", result, ours)


def against_peers(case, repeats):
    ours = dolfinx("ours", *case, repeats)
    show_ours("dolfinx_fosls", ours)

    def script(setup, runs, timeout):
        return dolfinx(setup, *case, runs, ours["functional"], timeout=timeout)

    race("DOLFINx", DOLFINX_SETUPS[case[1]], script, ours, repeats)
    if not has_ngsolve():
        print("  NGSolve is not installed")
        return
    with tempfile.TemporaryDirectory() as folder:
        dolfinx("mesh", *case, 1, mesh := Path(folder) / "mesh.npz", ranks=1)

        def ngsolve(setup, runs, timeout):
            command = [NGSOLVE, HERE / "solve_ngsolve.py", case[0], mesh, setup, runs]
            return run(*command, ours["functional"], timeout=timeout)

        race("NGSolve", NGSOLVE_SETUPS[case[:2]], ngsolve, ours, repeats)


def in_turn(contenders, rounds):
    """Alternate the contenders, so that all meet the same machine, and pool each one's times."""
    results = [[contender() for contender in contenders] for _ in range(rounds)]
    return [
        runs[-1] | {"times": [seconds for run in runs for seconds in run["times"]]}
        for runs in zip(*results, strict=True)
    ]


def growth(repeats):
    sizes = [partial(dolfinx, "ours", "conservative", 3, n, runs) for n, runs in [(32, 3), (68, 1)]]
    small, large = in_turn(sizes, repeats)
    show_ours("Poisson 3D", small)
    show_ours("Poisson 3D", large)
    first, second = (median(result["times"]) / result["num_dofs"] for result in (small, large))
    kilobytes = large["memory"] / large["num_dofs"] / 1e3
    print(f"  time per unknown grows {second / first:.2f}x; {kilobytes:.2f} kB per unknown")


def two_copies(case):
    """The slower of two serial solves side by side: what the machine's second core is worth."""
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda _: dolfinx("ours", *case, 1, ranks=1), range(2))
        return max(results, key=lambda result: result["times"])


def ranks(repeats):
    for name, case in RANK_CASES.items():
        alone = [partial(dolfinx, "ours", *case, 1, ranks=n) for n in (1, 2)]
        one, two, copy = in_turn([*alone, partial(two_copies, case)], max(repeats, 3))
        show(f"{name}, 1 rank", one, two)
        show(f"{name}, 2 ranks", two, two)
        limit = 2 * median(one["times"]) / median(copy["times"])
        print(f"    two independent serial solves at once gain {limit:.2f}x")


def main():
    others = {"growth": growth, "ranks": ranks}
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
