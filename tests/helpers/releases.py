"""The folders of tests/release, and what their files must give."""

import json

import pytest
from launch import ROOT

RELEASES = sorted(path.parent for path in (ROOT / "tests" / "release").glob("*/signatures.json"))
assert RELEASES, "the released files are missing"
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def read(release, name):
    return json.loads((release / f"{name}.json").read_text())


def each_file_with(key):
    """Parametrize over the stored files whose entry in expected.json has `key`."""
    cases = [
        pytest.param(release / f"{name}.safetensors", expected, id=f"{release.name}-{name}")
        for release in RELEASES
        for name, expected in read(release, "expected").items()
        if key in expected
    ]
    return pytest.mark.parametrize(("path", "expected"), cases)
