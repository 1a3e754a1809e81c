import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

from gridpp._errors import InputError
from gridpp.io.stations import _fetch

CONTENT = b"date,1\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The one file of a loopback server that stands in for the repository."""
    file = tmp_path / "Data" / "fx.csv"
    file.parent.mkdir()
    file.write_bytes(CONTENT)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_fetch, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(_fetch, "REGISTRY", {"Data/fx.csv": hashlib.sha256(CONTENT).hexdigest()})
        yield file
        server.shutdown()


def test_files_are_downloaded_once(served, tmp_path):
    (path,) = _fetch.fetch_paper_data(tmp_path / "out")
    served.unlink()
    assert _fetch.fetch_paper_data(tmp_path / "out") == [path]
    assert path.read_bytes() == CONTENT


@pytest.mark.parametrize(("spoil", "message"), [(Path.unlink, "404"), (lambda file: file.write_text("x"), "checksum")])
def test_a_failed_download_leaves_nothing(served, tmp_path, spoil, message):
    spoil(served)
    with pytest.raises(InputError, match=message):
        _fetch.fetch_paper_data(tmp_path / "out")
    assert not list((tmp_path / "out").iterdir())


def test_a_users_file_is_not_replaced(served, tmp_path):
    (tmp_path / "fx.csv").write_text("mine")
    with pytest.raises(InputError, match="not the paper's file"):
        _fetch.fetch_paper_data(tmp_path)
    assert (tmp_path / "fx.csv").read_text() == "mine"


def test_checksums_are_those_of_the_papers_files(data_dir):
    assert len(_fetch.REGISTRY) == 9
    for name, digest in _fetch.REGISTRY.items():
        assert hashlib.sha256((data_dir / "gust_stations" / Path(name).name).read_bytes()).hexdigest() == digest
