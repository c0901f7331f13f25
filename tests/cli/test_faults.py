"""Faults on two ranks end on both, with the cause and without a half-written file."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import launch
import pytest
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.common import runtime

TIMEOUT = 200


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("faults")


@pytest.fixture(scope="module")
def seen(folder):
    unset = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "")
    script = Path(__file__).with_name("faulty_ranks.py")
    launch.run(script, ranks=2, cwd=folder, env=unset, timeout=TIMEOUT)
    return [json.loads((folder / f"seen-{rank}.json").read_text()) for rank in (0, 1)]


@pytest.mark.parametrize(
    ("fault", "cause", "solved"),
    [
        ("missing mesh", "cannot read mesh file absent.msh: No such file or directory", False),
        ("unwritable", "cannot write to kept/report.json/below: Not a directory", False),
        ("full at once", "cannot write to output: File too large", False),
        ("full later", "cannot write kept/model.safetensors: File too large", True),
    ],
)
def test_the_command_fails_on_both_ranks_with_one_line(seen, fault, cause, solved):
    first, second = (rank[fault] for rank in seen)
    assert first["status"] == second["status"] == 1
    assert first["err"] + second["err"] == f"fosls: error: {cause}\n"
    assert ("estimate" in first["out"]) == solved


def test_failed_runs_leave_earlier_results_and_nothing_else(seen, folder):
    assert {path.name for path in folder.iterdir()} == {"kept", "seen-0.json", "seen-1.json"}
    report = json.loads((folder / "kept/report.json").read_text())
    assert {path.name for path in (folder / "kept").iterdir()} == set(report["files"])
    serial = fosls.solve(fosls.Poisson(f=1.0), fosls.rectangle())
    assert (report["ranks"], report["estimate"]) == (2, approx(serial.estimate))
    assert fosls.nn.load(folder / "kept/model.safetensors").metadata["num_dofs"] == serial.num_dofs


def test_a_callable_that_raises_on_one_rank(seen):
    assert all("ZeroDivisionError: only here" in rank["callable"] for rank in seen)


def test_garbage_collection_on_one_rank(seen):
    serial = fosls.solve(fosls.Poisson(f=1.0), fosls.refine(fosls.rectangle(4)))
    assert seen[0]["estimates"] == seen[1]["estimates"]
    # The iterative solver stops well below the discretisation error, not at rounding.
    assert seen[0]["estimates"] == approx([serial.estimate] * 4, rel=1e-4)


def test_ranks_share_the_cores(seen):
    assert all(max(rank["threads"]) == max(1, rank["cores"] // 2) for rank in seen)


def test_ctrl_c_leaves_a_whole_checkpoint_and_no_results(tmp_path):
    line = "solve poisson --domain l-shape --f 1 --tol 1e-9 --theta 0.05 --checkpoint state"
    process = launch.start("-m", "dolfinx_fosls.cli", *line.split(), ranks=2, cwd=tmp_path)
    try:
        deadline = time.monotonic() + TIMEOUT
        while not (tmp_path / "state").exists():
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=60)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 130 and "fosls: error: interrupted" in err
    assert "Traceback" not in err
    assert [path.name for path in tmp_path.iterdir()] == ["state"]
    assert fosls.adaptivity.read_checkpoint(tmp_path / "state").history[0].num_cells == 24


ONE_FAILS = """
import sys
import dolfinx_fosls as fosls
from dolfinx_fosls.cli.failures import run_together
comm = fosls.rectangle(1).comm
def work():
    1 / (comm.rank - 1)
    comm.barrier()
"""


@pytest.mark.parametrize("call", ["work()", "sys.exit(run_together(work))"])
def test_an_exception_on_one_rank_ends_the_other(call):
    result = launch.run("-c", ONE_FAILS + call, ranks=2, check=False, timeout=TIMEOUT)
    assert result.returncode != 0 and "ZeroDivisionError" in result.stderr


def test_a_foreign_mpirun_is_explained(tmp_path, monkeypatch):
    # What Open MPI's launcher sets, and a library that it did not start ignores.
    foreign = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}
    line = ["-m", "dolfinx_fosls.cli", "solve", "poisson"]
    result = launch.run(*line, env=foreign, cwd=tmp_path, check=False, timeout=TIMEOUT)
    assert result.returncode == 1 and "each is rank 0 of 1" in result.stderr
    assert not list(tmp_path.iterdir())

    if Path(sys.executable).with_name("hydra_pmi_proxy").exists():
        # With PMIx's variable too, MPICH would abort as it starts.
        foreign["PMIX_RANK"] = "1"
        result = launch.run(*line, env=foreign, cwd=tmp_path, check=False, timeout=TIMEOUT)
        assert result.returncode == 1 and f"Start it with {launch.MPIRUN}" in result.stderr

    monkeypatch.setenv("PMI_SIZE", "2")
    with pytest.raises(fosls.InputError, match="FOSLS_INDEPENDENT_RANKS"):
        runtime.prepare.__wrapped__()
    monkeypatch.setenv("FOSLS_INDEPENDENT_RANKS", "1")
    runtime.prepare.__wrapped__()
