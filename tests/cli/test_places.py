"""Any group's name can be typed, in any locale."""

import io
import json
import random
import sys
import unicodedata

import launch
import meshio
from mesh_files import FILES
from pytest import approx

from dolfinx_fosls.cli import encoding
from dolfinx_fosls.cli.formulas import coordinates
from dolfinx_fosls.cli.places import Places

XY = coordinates("xy")
PIECES = [*"ab ,:=<>!-()$'\"\\17é", "x", "0.5", "入口"]
FORMULAS = ["0", "1, 2", "where(x <= 0.5, 1, 2)", "where(x >= y, -1, 2), 3"]


def test_random_names_are_found_alone_and_in_pairs():
    chance = random.Random(0)
    for _ in range(500):
        names = ["".join(chance.choices(PIECES, k=chance.randint(1, 5))) for _ in range(2)]
        places, formula = Places(names, XY), chance.choice(FORMULAS)
        assert places.read(names[0]) == names[0]
        assert places.split(f"{names[0]}={formula}") == (names[0], formula)
        assert places.split(f"{names[0]},{names[1]},99={formula}") == ((*names, 99), formula)
        assert places.split(formula) == (None, formula)


def test_a_name_wins_over_other_readings():
    places = Places(["2", "a", "b", "a,b", "x < 1", "(0, 1)", "côté"], XY)
    for name in ["2", "a,b", "x < 1", "(0, 1)"]:
        assert places.read(f" {name} ") == name
    assert places.read("02, b, a") == (2, "b", "a")
    assert places.read("x < 2")([1.5, 0]) and places.read("(0, 1/2)") == [(0, 0.5)]
    assert places.read("(0, 0), (1, -1)") == [(0, 0), (1, -1)]
    assert places.read(unicodedata.normalize("NFD", "côté")) == "côté"
    for codec in ["utf-8", "latin-1"]:
        assert places.read("côté".encode(codec).decode("ascii", "surrogateescape")) == "côté"


def test_the_command_in_an_ascii_locale(tmp_path):
    text = (FILES / "strip_22.msh").read_text(encoding="utf-8")
    text = text.replace('"left"', '"côté=1,<b>"').replace("côté a", "入口 >")
    (tmp_path / "pièce.msh").write_text(text, encoding="utf-8")
    words = ["solve", "poisson", "--mesh", "pièce.msh", "--no-model", "--no-picture", "-o", "é"]
    words += ["--dirichlet", "côté=1,<b>=1", "--neumann", "x > 1.9 = \N{MINUS SIGN}3"]
    words += ["--a", "入口 >=3", "--a", "x > 1 = 3"]
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    env = {**locale, "PYTHONPATH": str(launch.ROOT)}
    result = launch.run("-m", "dolfinx_fosls.cli", *words, env=env, cwd=tmp_path)
    assert "pièce.msh" in result.stdout
    assert json.loads((tmp_path / "é" / "report.json").read_text())["arguments"] == words
    grid = meshio.read(tmp_path / "é" / "fields.vtu")
    assert grid.point_data["u"] == approx(1 - grid.points[:, 0])


def test_an_ascii_stream_gets_a_plus_minus_sign_spelt_out(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii"))
    encoding.print_anything()
    print("é±é = 231.02 ± 0.01", end="", flush=True)
    assert written.getvalue().decode() == "é+/-é = 231.02 +/- 0.01"
