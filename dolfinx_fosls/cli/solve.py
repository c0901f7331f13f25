"""`fosls solve`: from options to a folder of results."""

import json
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity import AdaptiveRun, Doerfler, adapt
from dolfinx_fosls.cli import inputs, marching
from dolfinx_fosls.cli.encoding import readable
from dolfinx_fosls.cli.quantities import Quantities, as_entry
from dolfinx_fosls.cli.results import (
    ANIMATION,
    FIELDS,
    MODEL,
    PICTURE,
    REPORT,
    SERIES,
    ResultFolder,
    check_room,
)
from dolfinx_fosls.common.files import atomic_path
from dolfinx_fosls.common.imports import require
from dolfinx_fosls.common.parallel import collective_errors, on_root
from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import FileError, InputError, warn
from dolfinx_fosls.marching import Run
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.solvers import Solution, solve

REPORT_FORMAT, REPORT_VERSION = "dolfinx_fosls.report", 1
INCOMPLETE = 3
# Below what the results take, so that no run is refused that would have fitted.
_BYTES_A_CELL = 20


def run(options: Namespace) -> int:
    """Solve and write. Collective."""
    comm, start = MPI.COMM_WORLD, time.perf_counter()
    folder = ResultFolder(options.output, comm)
    _check_beforehand(options, folder, comm)
    domain = inputs.make_domain(options)
    _check_method(options)
    reader = inputs.Reader(options, domain)
    problem = inputs.make_problem(options, reader)
    quantities = Quantities(options, reader, domain)
    if (conservative := getattr(options, "conservative", None)) is not None:
        if problem.space_time:
            raise InputError("--conservative needs a stationary state")
        problem = problem.in_form(conservative, insist=True)
    elif quantities:  # Each measurement would otherwise solve again in this form.
        problem = problem.in_form(True)
    if not (options.no_model and options.no_fields):
        folder.check_room(_BYTES_A_CELL * domain.num_cells)

    def say(line: str) -> None:
        if comm.rank == 0 and not options.quiet:
            print(line, flush=True)

    say(
        f"{options.problem} on {inputs.domain_name(options)}: {domain.num_cells:,} cells, "
        f"degree {options.degree}, {comm.size} rank{'s' * (comm.size > 1)}"
    )
    ready = time.perf_counter()
    solution: Solution | Run
    if options.march:
        solution, adaptive = marching.solve(options, problem, domain, folder.unfinished), None
    else:
        solution, adaptive = _solve(options, problem, domain, quantities.goal)
    report = _report(options, solution, adaptive)
    report["seconds"] = {"read": ready - start, "solve": time.perf_counter() - ready}
    if options.march:
        say(f"{'steps':12} {report['march']['steps']:,} to t = {report['march']['T']:g}")
    say(f"{'unknowns':12} {solution.num_dofs:,}")
    if solution.relative_error is not None:
        say(f"{'error':12} {percentage(solution.relative_error)} of u, in the energy norm")
    if options.march:
        parts = (percentage(report["march"][f"{part}_error"]) for part in ("time", "space"))
        say("{:12} {} from the steps, {} from the mesh".format("", *parts))
    for name in ("estimate", "error_bound", "cost"):
        if report[name] is not None:
            say(f"{name.replace('_', ' '):12} {report[name]:.4g}")
    solved = time.perf_counter()
    for text, quantity in quantities.measure(solution, adaptive.quantity if adaptive else None):
        report["quantities"].append(as_entry(text, quantity))
        if quantity is not None:
            say(f"{text:12} = {quantity}")
    report["seconds"]["measure"] = time.perf_counter() - solved
    if solution.estimate == 0 and _is_zero(solution):
        warn("all data is zero, and so is the solution")
    with folder.staged(with_series=SERIES in report["files"]):
        _write(options, solution, report, folder, say)
    say(f"{'wrote':12} {', '.join(report['files'])} in {options.output}")
    unmeasured = any(entry["text"] is None for entry in report["quantities"])
    return INCOMPLETE if report["converged"] is False or unmeasured else 0


def _is_adaptive(options: Namespace) -> bool:
    return bool(options.accuracy or options.tol or options.max_dofs)


def _check_method(options: Namespace) -> None:
    """Refuse the options that would be ignored. Whether a problem marches is known by now."""
    if options.march:
        marching.check_options(options)
    else:
        inputs.refuse(options, ["frames", "animate", "keep"], "needs --march")
    if not (options.march or _is_adaptive(options)):
        inputs.refuse(
            options,
            ["goal", "theta", "checkpoint", "resume"],
            "needs --accuracy, --tol or --max-dofs",
        )
    if options.resume and options.checkpoint is None:
        raise InputError("--resume needs --checkpoint FILE")


def _check_beforehand(options: Namespace, folder: ResultFolder, comm: MPI.Comm) -> None:
    """Find now what would otherwise fail after the solve."""
    if not options.overwrite:
        folder.refuse_existing()
    folder.check_room(1)

    def check_checkpoint() -> None:
        if options.checkpoint.exists() and not (options.resume or options.overwrite):
            raise FileError(
                f"{options.checkpoint} exists; pass --resume, or --overwrite to restart"
            )
        check_room(options.checkpoint.parent, [options.checkpoint.name], 1)

    if options.checkpoint is not None:
        on_root(comm, check_checkpoint)
    with collective_errors(comm):
        if options.animate or not (options.no_fields and options.no_picture):
            require("dolfinx_fosls.plotting", "writing fields and pictures")
        if not options.no_fields:
            require("meshio", "writing fields")


def _solve(
    options: Namespace, problem: Problem, domain: Domain, goal: Any
) -> tuple[Solution, AdaptiveRun | None]:
    if not _is_adaptive(options):
        return solve(problem, domain, options.degree, solver=options.solver), None
    given: dict[str, Any] = {"max_dofs": options.max_dofs} if options.max_dofs else {}
    if options.theta is not None:
        given["marking"] = Doerfler(options.theta)
    adaptive = adapt(
        problem,
        domain,
        options.degree,
        accuracy=options.accuracy,
        goal=goal,
        tol=options.tol,
        solver=options.solver,
        checkpoint=options.checkpoint,
        resume=options.resume,
        progress=not options.quiet,
        **given,
    )
    return adaptive.solution, adaptive


def _is_zero(solution: Solution | Run) -> bool:
    fields = (
        solution.at(solution.times[-1]).fields if isinstance(solution, Run) else solution.fields
    )
    nonzero = any(field.x.array.any() for field in fields.values())
    return not solution.domain.comm.allreduce(nonzero, op=MPI.LOR)


def _report(
    options: Namespace, solution: Solution | Run, adaptive: AdaptiveRun | None
) -> dict[str, Any]:
    """The contents of report.json; see docs/formats/report.md."""
    wanted = {
        MODEL: not options.no_model,
        SERIES if options.march else FIELDS: not options.no_fields,
        PICTURE: not options.no_picture,
        ANIMATION: options.animate,
    }
    report = {
        "format": REPORT_FORMAT,
        "format_version": REPORT_VERSION,
        "written_by": f"dolfinx_fosls {fosls.__version__}",
        "arguments": [readable(word) for word in options.arguments],
        "problem": options.problem,
        "domain": readable(inputs.domain_name(options)),
        "dim": solution.domain.dim,
        "num_cells": solution.domain.num_cells,
        "degree": solution.degree,
        "num_dofs": int(solution.num_dofs),
        "estimate": solution.estimate,
        "relative_error": solution.relative_error,
        "conservative": getattr(solution, "conservative", False),
        "error_bound": getattr(solution, "error_bound", None),
        "cost": getattr(solution, "cost", None),
        "goal": options.goal and readable(options.goal),
        "quantities": [],
        "solver": solution.solver,
        "iterations": int(np.ravel(solution.iterations)[-1]),
        "ranks": solution.domain.comm.size,
        "converged": adaptive.converged if adaptive and (options.accuracy or options.tol) else None,
        "stopped_by": adaptive.reason if adaptive else None,
        "history": [asdict(level) for level in adaptive.history] if adaptive else [],
        "march": None,
        "network": None,
        "files": [*(name for name in wanted if wanted[name]), REPORT],
    }
    return (
        report | marching.report_entries(options, solution) if isinstance(solution, Run) else report
    )


def _write(
    options: Namespace,
    solution: Solution | Run,
    report: dict[str, Any],
    folder: ResultFolder,
    say: Callable[[str], None],
) -> None:
    comm, start = solution.domain.comm, time.perf_counter()
    if not options.no_model:
        network = fosls.to_torch(solution, root=0)
        with collective_errors(comm):
            if network is not None:
                network.metadata["problem"] = options.problem
                network.save(folder.staging / MODEL)
                fields = {name: [s.start, s.stop] for name, s in network.fields.items()}
                report["network"] = {"depth": network.depth, "fields": fields}
                say(f"{'network':12} depth {network.depth}, outputs {', '.join(fields)}")
    if FIELDS in report["files"]:
        solution.write(folder.staging / FIELDS)
    for name in (PICTURE, ANIMATION):
        if name in report["files"]:
            solution.plot(folder.staging / name)
    report["seconds"]["write"] = time.perf_counter() - start

    def write_report() -> None:
        with atomic_path(folder.staging / REPORT) as temporary:
            temporary.write_text(json.dumps(report, indent=2, allow_nan=False) + "\n")

    on_root(comm, write_report)
