"""The command marches in 3D, and in 2D on request."""

import pytest
from network_cases import listed

import dolfinx_fosls as fosls
from dolfinx_fosls.marching import Run

WARMING = "solve parabolic --n 1 --f 2 --u0 x --dirichlet 2*t+x --no-picture"
FLAT = f"{WARMING} --domain rectangle --march"


def test_a_3d_domain_marches(command, tmp_path):
    done = command(f"{WARMING} --domain box --T 3 --steps 2")
    assert (done.status, done.err) == (0, "")
    assert (done.report["dim"], done.report["march"]["steps"]) == (4, 2)
    assert done.report["files"] == ["model.safetensors", "fields.pvd", "report.json"]
    assert listed(tmp_path / "output/fields.pvd") == [0, 1.5, 3]
    network = fosls.nn.load(tmp_path / "output/model.safetensors")
    assert network([2.5, 0.3, 0.1, 0.9])[0].item() == pytest.approx(5.3)
    assert "0 to 3" in command("info output/model.safetensors").out

    assert "already holds" in command(FLAT).err
    assert command(f"{FLAT} --overwrite --no-fields --no-model --keep 0").status == 0
    assert [path.name for path in (tmp_path / "output").iterdir()] == ["report.json"]


def test_resuming_a_finished_run_writes_its_series_again(command, tmp_path):
    line = f"{FLAT} --steps 3 --frames 2 --checkpoint run --resume --overwrite"
    for _ in range(2):
        assert command(line).status == 0
        assert listed(tmp_path / "output/fields.pvd") == [0, 0.5, 1]
        assert not (tmp_path / "output/unfinished").exists()


def test_a_thinned_run_keeps_its_series_if_writing_fails(command, tmp_path, monkeypatch):
    line = f"{FLAT} --steps 4 --no-model --keep 0 --checkpoint run --resume --overwrite"
    with monkeypatch.context() as patch:
        patch.setattr(Run, "plot", lambda *_: 1 / 0)
        assert command(f"{line} --animate").status == 1
    assert command(line).err == ""
    assert listed(tmp_path / "output/fields.pvd") == [0, 0.25, 0.5, 0.75, 1]
    assert "lacks early steps" in command(line).err


@pytest.mark.parametrize(
    ("line", "why"),
    [
        (f"{WARMING} --march", "needs a 2D or 3D domain"),
        (f"{WARMING} --domain rectangle --animate", "--animate needs --march"),
        (f"{WARMING} --domain rectangle --checkpoint run", "needs --accuracy"),
        (f"{FLAT} --tol 0.1", "use --accuracy"),
        (f"{FLAT} --max-dofs 100", "needs --accuracy"),
        (f"{FLAT} --measure 'mean u'", "do not apply to marching"),
        (f"{FLAT} --keep 0", "needs --no-model"),
        (f"{FLAT} --frames 2 --no-fields", "--no-fields"),
    ],
)
def test_options_that_would_be_ignored_are_refused(command, line, why):
    done = command(line)
    assert (done.status, done.report) == (1, None)
    assert why in done.err
