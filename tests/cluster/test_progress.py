import re
import time
from types import SimpleNamespace

import dask
import pytest

from gridpp._errors import InputError
from gridpp.cluster._display import display
from gridpp.cluster._estimate import Progress
from gridpp.cluster._progress import run_units


def square(number, seconds=0.0):
    time.sleep(seconds)
    if number < 0:
        raise InputError("bad day")
    return number**2


@pytest.mark.parametrize("ordered", [False, True])
def test_units_are_built_just_in_time_and_handed_over_once(client, ordered):
    results, flying = [], []

    def units():
        for number in range(12):
            flying.append(number + 1 - len(results))
            yield number, dask.delayed(square)(number, 0.5 * (number == 0))

    run_units(client, units(), lambda *pair: results.append(pair), "Squaring", total=12, in_flight=3, ordered=ordered)
    assert sorted(results) == [(number, number**2) for number in range(12)]
    assert (results == sorted(results)) == ordered
    assert max(flying) == 3


def test_a_failure_keeps_what_had_finished(client):
    results = {}
    units = [("good", dask.delayed(square)(3)), ("bad", dask.delayed(square)(-1, 0.3))]
    with pytest.raises(InputError, match="bad day"):
        run_units(client, units, results.__setitem__, "Squaring", total=2)
    assert results == {"good": 9}


def test_a_days_log_is_short_and_its_shares_include_earlier_runs(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: second)
    monkeypatch.setattr("gridpp.cluster._display.time", clock)
    second = 0
    with display("Predicting", 100_000, 13_600) as show:
        for second in range(86_400):
            show(Progress(second / 86_400, 86_400 - second), 13_600 + second)
    lines = capsys.readouterr().err.splitlines()
    assert 288 < len(lines) < 340
    assert all(
        re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:\d\d Predicting: [\w ,%]+", line) for line in lines
    )
    assert lines[0].endswith("continuing after 13600 of 100000 units")
    assert lines[1].endswith("14%, 13610 of 100000 units, about 24 h 0 min left")


def test_a_terminal_shows_the_time_left_and_a_share_that_never_falls(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with pytest.raises(KeyboardInterrupt), display("Reading") as show:
        show(Progress(0.4, 200), 0)
        show(Progress(0.3, 300), 0)
        raise KeyboardInterrupt
    last_frame = capsys.readouterr().err.split("Reading")[-1]
    assert "40%" in last_frame
    assert "about 5 min left" in last_frame
