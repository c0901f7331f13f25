"""Textbook problems from the shell, against published and exact values."""

import json
import shlex

import launch
import pytest
from pytest import approx

import dolfinx_fosls as fosls

QUICK = "--no-model --no-fields --no-picture"


@pytest.fixture
def solved(tmp_path):
    def solved(line, *, ranks=None, status=0):
        words = ["solve", *shlex.split(line), "-o", tmp_path, "--overwrite"]
        result = launch.run("-m", "dolfinx_fosls.cli", *words, ranks=ranks, check=False)
        assert result.returncode == status, result.stderr
        return result, json.loads((tmp_path / "report.json").read_text())

    return solved


@pytest.mark.parametrize("ranks", [None, 2])
def test_nafems_t4(solved, ranks):
    line = (
        "poisson --upper 0.6,1 --a 52 --dirichlet bottom=100 --robin right,top=750,0 --degree 2 "
        "--goal 'u at 0.6,0.2' --accuracy 1e-4 --measure 'flux on top' --measure 'mean u on top' "
        f"--measure 'v at 0,0' {QUICK}"
    )
    result, report = solved(line, ranks=ranks, status=3)
    point, flux, mean, misspelt = report["quantities"]
    assert point["value"] == approx(18.25, abs=0.006) and point["error"] <= 1e-4 * 18.26
    assert report["converged"] and f"u at 0.6,0.2 = {point['text']}\n" in result.stdout
    assert flux["guaranteed"] and mean["guaranteed"] and not point["guaranteed"]
    assert flux["value"] == approx(-750 * 0.6 * mean["value"], abs=flux["error"])
    assert misspelt["value"] is None and result.stderr.count("no field 'v'") == 1


def test_a_bar_between_walls_takes_its_temperature_from_an_earlier_run(solved, tmp_path):
    bar = "--upper 2,0.5 --n 2 --degree 2 --no-fields --no-picture"
    solved(f"poisson {bar} --dirichlet left,right=70")
    solved(
        f"elasticity {bar} --E 200e9 --nu 0.3 --plane stress --earlier T={tmp_path} "
        "--thermal-strain 1e-5*(T-20) --slip left,right --dirichlet (0,0)=free,0"
    )
    network = fosls.nn.load(tmp_path / "model.safetensors")
    values = network([0.7, 0.5]).tolist()
    assert values[network.fields["u"]] == approx([0, 1.3 * 5e-4 * 0.5], abs=1e-10)
    assert values[network.fields["sigma"]] == approx([-200e9 * 5e-4, 0, 0, 0], abs=100)
