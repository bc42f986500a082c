import json

import pytest

from jaxcftp.cli import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder. Returns its JSON summary, or the error that ended it."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, fails=False):
        try:
            status = main([*line.split(), *map(str, more), "--json"])
        except SystemExit as stop:
            status = stop.code
        out, run.notes = capsys.readouterr()
        assert bool(status) == fails, run.notes
        if fails:
            assert out == "" and run.notes.count(": error: ") == 1
            return run.notes.splitlines()[-1]
        return json.loads(out)

    return run
