"""Which solver `solver="auto"` runs. The constants are fitted with benchmarks/crossover.py."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.solvers.equations import Equations

# Unknowns below which factoring is faster, by dimension.
DIRECT_BELOW = {2: 30_000, 3: 10_000}
# In 3D, where factoring takes quadratic time, even hundreds of iterations win in the end.
_SLOW_ITERATION_PAYS_FROM = 50_000
_ITERATIVE_OPTIONS = ("amg_", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_type")


def choose(discretization: Discretization, equations: Equations, options: Mapping[str, Any]) -> str:
    """Return "direct" or "iterative". Collective."""
    if options.get("ksp_type") == "preonly":
        return "direct"
    if any(key.startswith(_ITERATIVE_OPTIONS) for key in options):
        return "iterative"
    formulation, dim, size = (
        discretization.formulation,
        discretization.domain.dim,
        discretization.num_dofs,
    )
    if size < DIRECT_BELOW[dim]:
        return "direct"
    if formulation.iterative or formulation.users_own:
        return "iterative"
    if formulation.iterative is None and dim == 3 and size >= _SLOW_ITERATION_PAYS_FROM:
        return "iterative"
    return "direct" if factors_fit(discretization, equations) else "iterative"


def iteration_budget(discretization: Discretization) -> int:
    """About how many iterations take as long as factoring does."""
    return 200 if discretization.domain.dim == 2 else max(300, discretization.num_dofs // 200)


def factor_bytes(discretization: Discretization, equations: Equations) -> float:
    """The memory that factoring is expected to take, on all ranks together. Collective."""
    cells = discretization.domain.num_cells
    # Nested dissection fills in by log(cells) in 2D and by cells^(1/3) in 3D.
    growth = 6 * np.log2(cells + 1) if discretization.domain.dim == 2 else 8 * cells ** (1 / 3)
    return float(growth * equations.count_nonzeros())


def factors_fit(discretization: Discretization, equations: Equations) -> bool:
    """Whether Cholesky's factors are expected to fit in memory. Collective."""
    comm = equations.comm
    host = MPI.Get_processor_name()
    neighbours = comm.allgather(host).count(host)
    share = comm.allreduce(_available_memory() / neighbours, op=MPI.MIN)
    return bool(factor_bytes(discretization, equations) <= share * comm.size)


def _available_memory() -> float:
    """Bytes that this machine, or this container, can still give."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, IndexError, ValueError):
        kilobytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        limits.append(1024 * float(kilobytes))
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
