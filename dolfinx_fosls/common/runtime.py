"""Checking the installation, and making a process fit to be one of several MPI ranks.

Nothing here communicates, and importing this module does not start MPI.
"""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import TracebackType
from typing import NoReturn

from dolfinx_fosls.errors import InputError, UnsupportedError, warn

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_NTASKS_PER_NODE")
_LAUNCHERS = {"OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun", "PMI_SIZE": "an MPICH or Intel mpirun"}
_INDEPENDENT = "FOSLS_INDEPENDENT_RANKS"
_TESTED_DOLFINX = "0.11"


def refuse_launcher_before_mpi_starts() -> None:
    """Under Open MPI's launcher, a recent MPICH aborts in MPI_Init with no word of the cure."""
    ships_mpich = Path(sys.executable).with_name("hydra_pmi_proxy").exists()
    if ships_mpich and _count("OMPI_COMM_WORLD_SIZE") and "PMIX_RANK" in os.environ:
        raise InputError(
            "Open MPI's mpirun started this process, but this Python uses MPICH. "
            f"Start it with {_own_launcher()}"
        )


@cache
def prepare() -> None:
    """Check launcher and build; on several ranks, share the cores and abort on exceptions."""
    from mpi4py import MPI

    _check_build()
    if not MPI.Is_initialized():  # The program has chosen to start MPI itself.
        return
    if MPI.COMM_WORLD.size == 1:
        _check_launcher(*MPI.get_vendor())
    else:
        _share_cores(MPI.COMM_WORLD.size)
        _abort_on_uncaught_exceptions(MPI.Is_finalized)


def abort(status: int) -> NoReturn:
    """End all ranks, also those that wait for this one."""
    from mpi4py import MPI

    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    time.sleep(0.5)  # The launcher drops output that it has not forwarded yet.
    MPI.COMM_WORLD.Abort(status)


def _check_build() -> None:
    """Another build would fail much later, inside a form or a matrix, with no word of the cause."""
    import dolfinx
    import numpy as np

    # DOLFINx takes this type from PETSc.
    if (scalar := np.dtype(dolfinx.default_scalar_type)) != np.float64:
        kind = "complex" if scalar.kind == "c" else "single-precision"
        raise UnsupportedError(
            f"DOLFINx and PETSc are built for {kind} scalars ({scalar}), but this package needs "
            "real double precision (float64). Switch to a real build, or install the extra 'fem' "
            "in a new environment"
        )
    if not f"{dolfinx.__version__}.".startswith(f"{_TESTED_DOLFINX}."):
        warn(
            f"DOLFINx {dolfinx.__version__} is untested: this package is written for "
            f"{_TESTED_DOLFINX}, and other versions may fail or give wrong results"
        )


def _count(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0


def _own_launcher() -> str:
    own = Path(sys.executable).with_name("mpirun")
    return str(own) if own.exists() else "the mpirun of that library"


def _check_launcher(vendor: str, version: tuple[int, ...]) -> None:
    """Another MPI's launcher starts N processes that each take themselves for rank 0 of 1."""
    if os.environ.get(_INDEPENDENT):
        return
    for variable, launcher in {**_LAUNCHERS, "SLURM_STEP_NUM_TASKS": "srun"}.items():
        if (copies := _count(variable)) > 1:
            message = (
                f"{launcher} started {copies} processes, but each is rank 0 of 1 and would do the "
                f"whole job: this Python uses {vendor} {'.'.join(map(str, version))}. Start it "
                f"with {_own_launcher()}, or set "
                f"{_INDEPENDENT}=1 if independent copies are what you want"
            )
            if variable in _LAUNCHERS:
                raise InputError(message)
            # Only a warning, since a shell started by srun passes the variable on too.
            warn(message)


def _share_cores(ranks: int) -> None:
    """Give each rank its share of threads, unless the user has set a number."""
    if any(os.environ.get(variable) for variable in _THREAD_VARIABLES):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    neighbours = next(filter(None, map(_count, _RANKS_ON_NODE)), ranks)
    threads = max(1, (cores or 1) // neighbours)
    # The variables reach libraries that load later; the calls, those that have loaded.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    with suppress(ImportError):
        import threadpoolctl

        threadpoolctl.threadpool_limits(threads)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(threads)


def _abort_on_uncaught_exceptions(mpi_has_ended: Callable[[], bool]) -> None:
    """Otherwise the failed rank waits in MPI_Finalize, and the others wait for it, for ever."""
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            report(kind, error, trace)
        finally:
            if not hasattr(sys, "ps1") and not mpi_has_ended():
                abort(130 if issubclass(kind, KeyboardInterrupt) else 1)

    sys.excepthook = hook
