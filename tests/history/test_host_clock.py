"""Whether the host's clock is trusted, and its time zone."""

import ctypes
from datetime import datetime
from pathlib import Path
from zoneinfo import TZPATH

import pytest

from agent.clock import host_zone, kernel_is_synchronised
from agent.history.collect.host_time import HostTime
from agent.util.files import StateFile
from tests.support.clocks import MovableClock

TIME_ERROR = 5
BERLIN = next(path for folder in TZPATH if (path := Path(folder, "Europe/Berlin")).exists())


class Timex(ctypes.Structure):
    _fields_ = (("modes", ctypes.c_uint), *((name, ctypes.c_long) for name in ("offset", "freq", "maxerror")))


@pytest.mark.parametrize(
    ("state", "max_error", "verdict"),
    [(0, 500, True), (TIME_ERROR, 15_999_999, True), (TIME_ERROR, 16_000_000, False), (-1, 0, False)],
)
def test_the_kernel_is_judged_by_its_maximum_error(monkeypatch, state, max_error, verdict):
    def adjtimex(buffer):
        Timex.from_buffer(buffer).maxerror = max_error
        return state

    monkeypatch.setattr("agent.clock._find_adjtimex", lambda: adjtimex)
    assert kernel_is_synchronised() is verdict


def test_a_clock_that_was_synchronised_stays_trusted_until_it_is_set_or_the_host_restarts(tmp_path, monkeypatch):
    clock, state_file = MovableClock(is_trusted=False), StateFile(tmp_path / "notes.json")
    host = HostTime(clock, state_file)
    assert not host.is_trusted()
    clock.trusted = True
    assert host.is_trusted()
    host.remember()
    clock.trusted = False
    assert host.is_trusted()
    assert HostTime(clock, state_file).is_trusted()
    with monkeypatch.context() as patch:
        patch.setattr("agent.history.collect.host_time._boot_id", lambda: "another")
        assert not HostTime(clock, state_file).is_trusted()
    clock.advance(3600)
    assert not HostTime(clock, state_file).is_trusted()


@pytest.mark.parametrize("setting", ["Europe/Berlin", str(BERLIN), f":{BERLIN}", "CET-1CEST,M3.5.0,M10.5.0/3"])
def test_tz_is_followed_through_daylight_saving(monkeypatch, setting):
    monkeypatch.setenv("TZ", setting)
    assert [f"{datetime(2026, month, 1, tzinfo=host_zone()):%z}" for month in (1, 7)] == ["+0100", "+0200"]


@pytest.mark.parametrize("setting", ["Mars/Olympus", "/etc/passwd", "CET-1CEST", "Москва"])
def test_a_tz_that_cannot_be_followed_is_named(monkeypatch, caplog, setting):
    monkeypatch.setenv("TZ", setting)
    host_zone()
    assert f'TZ="{setting}" is no time zone' in caplog.text
