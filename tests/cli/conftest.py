import pytest

from gridpp.cli._main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0, stream="out"):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *["--debug"] * (code == 0)])
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.err if code else getattr(printed, stream)

    return run
