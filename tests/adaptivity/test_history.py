"""Rates and curves of histories whose errors are known powers."""

import pytest
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity import History, Level

SIZES = [100, 200, 400, 800]
REST = {"iterations": 0, "solver": "direct", "refine_time": 0.0, "solve_time": 0.0, "level": 0}


def history(relative_error):
    return History(
        Level(
            num_dofs=n,
            num_cells=n,
            network_size=n**2,
            estimate=n**-0.5,
            relative_error=relative_error(n),
            **REST,
        )
        for n in SIZES
    )


def test_rate_and_curve_of_the_relative_error_skip_the_levels_of_an_old_checkpoint():
    levels = history(lambda n: 3 / n if n > 100 else None)
    assert levels.rate() == approx(0.5) and levels.rate(of="relative_error") == approx(1)
    assert levels.rate("network_size", of="relative_error") == approx(0.5)
    (axes,) = levels.plot(of="relative_error").axes
    assert axes.lines[0].get_xydata().tolist() == [[n, 3 / n] for n in SIZES[1:]]
    assert axes.get_ylabel() == "relative error" and "-1.00" in axes.lines[0].get_label()


@pytest.mark.parametrize(("of", "cause"), [("relative_error", "System"), ("level", "one of")])
def test_refusals(of, cause):
    with pytest.raises(fosls.InputError, match=cause):
        history(lambda n: None).rate(of=of)
