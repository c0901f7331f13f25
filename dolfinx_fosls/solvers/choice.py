"""Which solver `solver="auto"` runs. The constants are fitted with benchmarks/crossover.py."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.solvers.algebra.direct import FACTORIZATIONS
from dolfinx_fosls.solvers.algebra.hybrid import Hybrid
from dolfinx_fosls.solvers.difficulty import Difficulty
from dolfinx_fosls.solvers.equations import Equations

# Unknowns below which factoring is faster, by dimension.
DIRECT_BELOW = {2: 30_000, 3: 10_000}
# In 3D, where factoring takes quadratic time, even hundreds of iterations win in the end.
_SLOW_ITERATION_PAYS_FROM = 50_000
# Beyond this slowness, hybridised GMRES is faster than CG on the normal equations.
_SLOWEST_FOR_CG = 100
# Contrast times squared slenderness, beyond which rounding defeats the preconditioner.
_WIDEST_FOR_ITERATION = 1e11
# Beyond this, only GMRES's stricter passes find the flux in a good conductor.
_WIDEST_FOR_SPLITTING = 1e5
_ITERATIVE_OPTIONS = ("amg_", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_type")


def requested_method(solver: str, options: Mapping[str, Any]) -> str:
    """`solver`, as far as the options do not settle it."""
    if "pc_type" in options:
        return "direct" if options["pc_type"] in FACTORIZATIONS else "iterative"
    if solver == "auto" and options.get("ksp_type") == "preonly":
        return "direct"
    if solver == "auto" and any(key.startswith(_ITERATIVE_OPTIONS) for key in options):
        return "iterative"
    return solver


def needs_definite_matrix(options: Mapping[str, Any]) -> bool:
    """Whether the options replace the iteration by one for the normal equations."""
    if "pc_type" in options:
        return options["pc_type"] not in FACTORIZATIONS
    return options.get("ksp_type", "preonly") not in ("preonly", "gmres")


def iteration_pays(difficulty: Difficulty) -> bool:
    """Whether an iteration is expected to be faster than factoring. Collective."""
    discretization, traits, dim = difficulty.discretization, difficulty.traits, difficulty.dim
    if traits.oscillatory or discretization.num_dofs < DIRECT_BELOW[dim]:
        return False
    if difficulty.spread > _WIDEST_FOR_ITERATION:
        return False
    conservative = discretization.formulation.conservative
    is_slow = traits.tightly_coupled or (conservative and not conservative.conjugates)
    return not is_slow or (dim == 3 and discretization.num_dofs >= _SLOW_ITERATION_PAYS_FROM)


def way_to_minimise(difficulty: Difficulty, iterates: bool, options: Mapping[str, Any]) -> str:
    """The formulation's attribute that states what to solve. Collective.

    Where that attribute is None, it is the normal equations of the functional.
    """
    discretization, formulation = difficulty.discretization, difficulty.discretization.formulation
    if formulation.conservative:
        return "iterated" if iterates and formulation.iterated else "conservative"
    if not needs_definite_matrix(options):
        is_coupled = formulation.traits.tightly_coupled
        if (
            iterates
            and formulation.iterated
            and (is_coupled or difficulty.slowness > _SLOWEST_FOR_CG)
        ):
            return "iterated"
        # The preconditioner for H(div) knows neither ties nor cuts, but hybridising does.
        is_tied = discretization.is_cut or any(f.ties for f in discretization.essential.values())
        if formulation.softened and (difficulty.exceeds_normal_equations or (iterates and is_tied)):
            return "softened"
    return "conservative"


def splits(equations: Equations, difficulty: Difficulty, options: Mapping[str, Any]) -> bool:
    """Whether to solve for u and the flux one after the other. Collective."""
    if not equations.lagrangian.splits or any(key.startswith("ksp_") for key in options):
        return False
    return difficulty.spread <= _WIDEST_FOR_SPLITTING and Hybrid.suits(equations)


def iteration_budget(discretization: Discretization) -> int:
    """About how many iterations take as long as factoring does."""
    return 200 if discretization.domain.dim == 2 else max(300, discretization.num_dofs // 200)


def factor_bytes(discretization: Discretization) -> float:
    """The memory that factoring is expected to take, on all ranks together."""
    cells, dim = discretization.domain.num_cells, discretization.domain.dim
    per_cell = sum(space.ufl_element().dim for space in discretization.spaces.values())
    # Neighbouring cells share about a third of their entries, and multipliers add half again.
    entries = (1.0 if discretization.formulation.conservative else 0.65) * per_cell**2 * cells
    # Nested dissection fills in by log(cells) in 2D and by cells^(1/3) in 3D.
    return float(entries * (6 * np.log2(cells + 1) if dim == 2 else 8 * cells ** (1 / 3)))


def factors_fit(discretization: Discretization) -> bool:
    """Whether the factors are expected to fit in memory. Collective."""
    return bool(factor_bytes(discretization) <= available_memory(discretization.domain.comm))


def available_memory(comm: MPI.Comm) -> float:
    """Bytes that all ranks together can still take in equal shares. Collective."""
    host = MPI.Get_processor_name()
    neighbours = comm.allgather(host).count(host)
    share = comm.allreduce(_available_memory() / neighbours, op=MPI.MIN)
    return float(share * comm.size)


def _available_memory() -> float:
    """Bytes that this machine, or this container, can still give."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, IndexError, ValueError):
        kilobytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        limits.append(1024 * float(kilobytes))
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
