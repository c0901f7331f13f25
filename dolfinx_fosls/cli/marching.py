"""`fosls solve` for a problem that marches through time."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_fosls.cli import inputs
from dolfinx_fosls.cli.results import SERIES
from dolfinx_fosls.common.imports import require
from dolfinx_fosls.errors import InputError, warn
from dolfinx_fosls.marching import Run, march
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems import Problem


def check_options(options: Namespace) -> None:
    """Refuse what marching would ignore, or could not deliver at its end."""
    inputs.refuse(options, ["tol", "theta"], "does not apply to marching; use --accuracy")
    if options.goal is not None or options.measure:
        raise InputError("--measure and --goal do not apply to marching; evaluate the model")
    if options.accuracy is None:
        inputs.refuse(options, ["max_dofs"], "needs --accuracy when marching")
    if options.no_fields:
        inputs.refuse(options, ["frames"], "does not go with --no-fields")
    if options.keep not in (None, 1) and not options.no_model:
        raise InputError("--keep needs --no-model, since the model holds all steps")


def solve(options: Namespace, problem: Problem, domain: Domain, folder: Path) -> Run:
    """March, and meanwhile write the time series into `folder`. Collective."""
    end, series = options.T or 1.0, None
    if not options.no_fields:
        plotting = require("dolfinx_fosls.plotting", "writing fields")
        times = options.frames and np.linspace(0, end, options.frames + 1)
        series = plotting.TimeSeries(folder / SERIES, times)
    run = march(
        problem,
        domain,
        T=end,
        degree=options.degree,
        steps=options.steps or (None if options.accuracy else inputs.default_steps(options)),
        accuracy=options.accuracy,
        solver=options.solver,
        keep=1 if options.keep is None else options.keep,
        on_slab=series,
        progress=False if options.quiet else None,
        checkpoint=options.checkpoint,
        resume=options.resume,
        max_dofs=options.max_dofs,
    )
    if series is None or series.written[:1] == [0]:
        return run
    # It has resumed, and either had no step left to take or did not find the start of its series.
    if run.is_complete:
        run.write(folder / SERIES, times=times)
    elif not (is_there := domain.comm.bcast((folder / SERIES).exists())) or series.written:
        warn(f"the time series lacks early steps, which are neither in {folder} nor were kept")
        if not is_there:
            run.write(folder / SERIES)
    return run


def report_entries(options: Namespace, run: Run) -> dict[str, Any]:
    """What the report says of a run in its own way."""
    return {
        "dim": run.domain.dim + 1,
        "converged": bool(run.converged) if options.accuracy else None,
        "stopped_by": options.accuracy and ("accuracy" if run.converged else "limit"),
        "march": {
            "T": float(run.times[-1]),
            "steps": len(run.times) - 1,
            "time_error": float(run.time_error),
            "space_error": float(run.space_error),
        },
    }
