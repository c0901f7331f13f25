"""Every file of every release opens, and means what it meant."""

import json
import shutil
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import torch
from releases import each_file_with, each_release, read

import dolfinx_fosls as fosls
from dolfinx_fosls import cli

COMM = MPI.COMM_WORLD
# What expected.json says in words.
RUNS = {
    "Poisson(f=1.0)": lambda: fosls.Poisson(f=1.0),
    "Elasticity(f=(0.0, -1.0), lam=1.0, mu=1.0)": lambda: fosls.Elasticity(
        f=(0.0, -1.0), lam=1.0, mu=1.0
    ),
    "l_shape(2)": lambda: fosls.l_shape(2),
}
MAY_CHANGE = {"written_by", "seconds", "refine_time", "solve_time", "read", "solve", "write"}


@each_release
def test_no_file_goes_untested(release):
    expected = read(release, "expected")
    assert all({"points", "value", "levels"} & entry.keys() for entry in expected.values())
    known = {f"{name}.safetensors" for name in expected}
    known |= {"expected.json", "report.json", "signatures.json"}
    assert {path.name for path in release.iterdir()} == known


@each_file_with("points")
def test_a_network_gives_its_values(path, expected):
    network = fosls.nn.load(path)
    single = "float32" in path.name
    for found in (network(expected["points"]), network.realize(expected["points"])):
        assert found.dtype == (torch.float32 if single else torch.float64)
        tolerance = 1e-6 if single else 1e-13
        np.testing.assert_allclose(found.detach(), expected["values"], rtol=0, atol=tolerance)


@each_file_with("value")
def test_a_loss_gives_its_value(path, expected):
    loss = fosls.nn.load_loss(path)
    assert expected["coefficients"] == "linspace(0, 1)"
    value = loss(np.linspace(0, 1, loss.num_coefficients), *expected["parameters"])
    assert value.item() == pytest.approx(expected["value"], rel=1e-12)


@pytest.mark.parallel
@pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")
@each_file_with("levels")
def test_a_checkpoint_resumes(path, expected, tmp_path):
    problem, domain = RUNS[expected["problem"]](), RUNS[expected["domain"]]()
    saved, levels = fosls.adaptivity.read_checkpoint(path), expected["levels"]
    assert (len(saved.history), saved.history[-1].num_dofs) == (levels, expected["num_dofs"])
    assert saved.history[-1].estimate == expected["estimate"]
    # Mesh and fields are those of the level: judged anew, they have its estimate.
    judged = fosls.estimate(
        replace(problem, conservative=saved.conservative),
        saved.domain,
        fosls.to_torch(saved.fields),
        saved.degree,
    )
    assert judged.estimate == pytest.approx(expected["estimate"], rel=1e-8)

    copy = COMM.bcast(shutil.copy(path, tmp_path) if COMM.rank == 0 else None)
    run = fosls.adapt(problem, domain, max_levels=levels + 1, checkpoint=copy, resume=True)
    # Equal times show that the old levels were read, and not computed again.
    for level, stored in zip(run.history[:-1], saved.history, strict=True):
        assert replace(level, estimate=stored.estimate, relative_error=None) == stored
        assert level.estimate == pytest.approx(stored.estimate, rel=1e-10)
    assert not run.solution.conservative
    assert run.solution.num_dofs > expected["num_dofs"]
    assert run.solution.estimate < 0.9 * expected["estimate"]
    assert fosls.adaptivity.read_checkpoint(copy).history == run.history


def assert_contains(new, old, key="report"):
    """Later releases may add keys at any depth."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys(), key
        for name in old:
            assert_contains(new[name], old[name], name)
    elif key in MAY_CHANGE:
        assert type(new) is type(old), key
    elif isinstance(old, list):
        assert len(new) == len(old), key
        for pair in zip(new, old, strict=True):
            assert_contains(*pair, key)
    else:
        assert new == (pytest.approx(old, rel=1e-8) if isinstance(old, float) else old), key


@each_release
def test_the_same_command_reports_the_same(release, tmp_path, monkeypatch):
    old = read(release, "report")
    monkeypatch.chdir(tmp_path)
    assert cli.main(old["arguments"]) == 0
    (path,) = tmp_path.glob("*/report.json")
    assert_contains(json.loads(path.read_text()), old)
