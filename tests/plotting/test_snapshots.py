"""Pictures of a run show each time on one colour scale."""

import numpy as np
import pytest
from network_cases import warming
from PIL import Image

import dolfinx_fosls as fosls
from dolfinx_fosls.plotting import lattice


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(lattice, "MANY_TRIANGLES", 8)


def test_snapshots_of_what_was_kept(tmp_path):
    figure = warming(fosls.rectangle(1), keep=2).plot(tmp_path / "u.png")
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == ["u at t = 0.5", "u at t = 1", "mesh", "error indicators"]
    for axes, low in zip(figure.axes, [1, 2], strict=False):
        (colours,) = axes.collections
        assert (colours.norm.vmin, colours.norm.vmax) == pytest.approx((1, 3))
        assert colours.get_array().min() == pytest.approx(low)


def test_an_animation(tmp_path):
    run = warming(fosls.rectangle(1))
    run.plot(tmp_path / "u.gif", times=[0, 0.4, 1])
    greens = []
    with Image.open(tmp_path / "u.gif") as animation:
        for number in range(animation.n_frames):
            animation.seek(number)
            greens.append(
                animation.convert("RGB").getpixel(tuple(np.array(animation.size) // 2))[1]
            )
    assert len(greens) == 3
    assert (np.diff(greens) > 20).all()
    for wrong in [{"fields": ["w"]}, {"fields": []}, {"times": [2]}, {"times": [np.nan]}]:
        with pytest.raises(fosls.InputError):
            run.plot(tmp_path / "u.gif", **wrong)
