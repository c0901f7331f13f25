import json
import shlex
from types import SimpleNamespace

import pytest

from dolfinx_fosls import cli


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(line):
        try:
            status = cli.main(shlex.split(line))
        except SystemExit as end:
            status = end.code
        out, err = capsys.readouterr()
        path = tmp_path / "output" / "report.json"
        report = json.loads(path.read_text()) if path.exists() else None
        return SimpleNamespace(status=status, out=out, err=err, report=report)

    return command
