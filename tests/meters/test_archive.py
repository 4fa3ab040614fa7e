"""A driver that gives its archive as rows, through `open_archive`."""

from dataclasses import replace
from datetime import datetime
from decimal import Decimal

import pytest

from agent.meters.archive import Archive, Slice
from agent.meters.driver import Ability
from agent.meters.mark import Mark
from agent.meters.registry import MODELS
from agent.meters.rows import Row
from agent.meters.us800.driver import Us800
from agent.periods import HOUR
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import us800

NOON = instant("2026-06-15T12:00Z")


@pytest.mark.parametrize("earliest", [datetime(2026, 6, 15), datetime(2026, 5, 1)])
def test_its_rows_reach_the_history_and_the_archive_command(wire, site, monkeypatch, earliest):
    meter = SimulatedUs800(pipes=[Pipe(10)], clock=MovableClock(NOON + 10))

    class Hours(Archive):
        def earliest(self, period):
            return earliest

        def read(self, query):
            for end in range(query.start + HOUR, query.end + 1, HOUR):
                mark = query.marks.get(1) or Mark(end - HOUR, meter.counts(1, end - HOUR), self.identity)
                step = mark.difference(counts := meter.counts(1, end))
                row = Row(1, end - HOUR, end, "meter", counts, Decimal("0.001"), step, True, run_time=Decimal(1))
                if end > NOON - 12 * HOUR:
                    yield Slice([replace(row, powered_time=Decimal(1)).with_mean_flow()], 1.0, end)
                else:
                    self.ran_out = True

    class WithArchive(Us800):
        abilities = frozenset({Ability.ARCHIVE})
        row_fields = ("volume", "total", "mean_flow", "run_time", "powered_time")

        def open_archive(self, link, host_now):
            return Hours(host_now, "the only one", self.row_fields)

    monkeypatch.setitem(MODELS, "us800", [WithArchive])
    running = site(wire(meter), us800(1), days=1)
    running.live(2)
    assert list(running.consumers.latest_rows()) == list(range(NOON - 11 * HOUR, NOON + 3 * HOUR, HOUR))
    assert running.consumers.home.total() == 140
    data = running.archive(period="hour", from_="2026-06-01")
    values = [(row["volume"], row["mean_flow"], row["run_time"], row["powered_time"]) for row in data["rows"]]
    assert values[-13:] == [(10, 10, 1, 1)] * 13
    assert (len([row for row in values if row[0]]), data["totals"][0]["volume"], data["truncated"]) == (14, 140, True)
