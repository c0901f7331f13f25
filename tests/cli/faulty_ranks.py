"""Faults that all ranks survive, one after another. Each rank writes what it saw to a file."""

import contextlib
import gc
import io
import json
import os
import resource
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import threadpoolctl

import dolfinx_fosls as fosls
from dolfinx_fosls import cli

rank = MPI.COMM_WORLD.rank
seen = {}


def command(name, line, largest_file=None):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    out, err = io.StringIO(), io.StringIO()
    if largest_file:  # Writes then fail as they do on a full disk.
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, limits[1]))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = cli.main(["solve", "poisson", "--f", "1", *line.split()])
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    seen[name] = {"status": status, "out": out.getvalue(), "err": err.getvalue()}


def raises_on_one_rank(x):
    if rank == 1:
        raise ZeroDivisionError("only here")
    return np.sin(x[0])


command("good", "-o kept --no-picture")
command("missing mesh", "--mesh absent.msh")
command("unwritable", "-o kept/report.json/below")
command("full at once", "--n 32", largest_file=10_000)
command("full later", "--n 16 -o kept --overwrite --no-picture", largest_file=15_000)

try:
    fosls.solve(fosls.Poisson(f=raises_on_one_rank), fosls.rectangle(4))
except fosls.FoslsError as error:
    seen["callable"] = str(error)

gc.disable()
seen["estimates"] = []
for solver in ["direct", "iterative"] * 2:
    domain = fosls.refine(fosls.rectangle(4))
    cycle = [fosls.solve(fosls.Poisson(f=1.0), domain, solver=solver)]
    cycle.append(cycle)
    seen["estimates"].append(cycle[0].estimate)
    del cycle, domain
    if rank == 0:
        gc.collect()

seen["cores"] = len(os.sched_getaffinity(0))
seen["threads"] = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
seen["threads"].append(sys.modules["torch"].get_num_threads())
Path(f"seen-{rank}.json").write_text(json.dumps(seen))
