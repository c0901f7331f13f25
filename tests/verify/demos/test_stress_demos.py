"""The demos of stress analysis give the right numbers and a picture."""

import runpy

import pytest
from launch import ROOT

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


@pytest.mark.parametrize(
    ("name", "accuracy", "result", "truth"),
    [
        ("elliptic_membrane", 0.05, "stress", 92.7),
        ("heated_cylinder", 2e-3, "hoop stress on the mantle, in MPa", 171.4),
    ],
)
def test_demo(name, accuracy, result, truth, tmp_path):
    results = runpy.run_path(f"{ROOT}/demos/{name}.py")["main"](tmp_path, accuracy)
    assert results[result] == pytest.approx(truth, rel=0.01)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
