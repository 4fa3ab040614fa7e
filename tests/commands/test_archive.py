"""`archive`, `report_data` and the history topic give one set of figures. The meters pass 6 m³ an hour."""

import json
from datetime import date

import pytest

from agent.cli.demo.past import invent_a_past
from agent.commands.report_data import completed, request_for
from agent.history.rules.steps import Cause
from agent.history.statement import Quality, Statement
from agent.periods import DAY, HOUR, Period
from agent.reports.evidence import Evidence
from agent.reports.span import Span
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.clocks import MovableClock, instant
from tests.support.configs import config, echo, us800, us800_4

MIDNIGHT = instant("2026-06-15T00:00Z")
MODELS = {"us800-4": SimulatedUs8004, "echo": SimulatedEcho, "us800": SimulatedUs800}
SETTINGS = {"us800-4": us800_4, "echo": echo}
with_an_archive = pytest.mark.parametrize("kind", SETTINGS)
LIVE = 0.05  # m³ that pass in the seconds which polls and rests take


def make_meter(kind, clock=None, weight=0.001, **more):
    clock = clock or MovableClock(MIDNIGHT + 10)
    return MODELS[kind](pipes=[Pipe(6, 0, weight)], clock=clock, frame_silence=0, **more)


def water(row):
    return float(row["booked"] if row["volume"] is None else row["volume"])


def by_day(rows):
    days = {}
    for row in rows:
        days[row["start"][:10]] = round(days.get(row["start"][:10], 0) + water(row), 6)
    return days


def marks(rows):
    return [(row["volume"], row.get("quality"), row.get("booked")) for row in rows]


def reported(ask, first, last, period=Period.DAY):
    """The statement of a report for which the meter is asked for everything."""
    span = Span.of_days(date.fromisoformat(first), date.fromisoformat(last), period)
    evidence = Evidence(ask.meter.info, span, ask.meter.clock.now(), {1: ()})
    data = json.loads(json.dumps(ask("report_data", **request_for(evidence, evidence.lacking()))))
    return Statement(completed(evidence, data).bookings[1], *evidence.limits)


@with_an_archive
@pytest.mark.parametrize("has_a_ledger", [False, True])
@pytest.mark.slow
def test_gaps_across_midnights_and_both_ends_are_cut_alike_by_every_period(wire, site, connect, kind, has_a_ledger):
    off = ("04-29T20:30", "05-01T02:30"), ("05-10T21:30", "05-12T05:30"), ("05-31T22:30", "06-01T03:30")
    line = wire(make_meter(kind, outages=[tuple(instant(f"2026-{at}Z") for at in outage) for outage in off]))
    if has_a_ledger:
        site(line, SETTINGS[kind](), days=50).stop()
    ask = connect(line, SETTINGS[kind]())
    hours, days, month = (
        ask("archive", period=period.value, from_="2026-05-01", to="2026-06-01", fields=["volume", "total"])
        for period in Period
    )
    # The first day has the half hour before its gap, and the 12th that of the 10th.
    expected = {f"2026-05-{day:02}": 144 for day in range(1, 32) if day != 11}
    expected |= {"2026-05-01": 132, "2026-05-10": 126, "2026-05-12": 114, "2026-05-31": 132}
    assert by_day(hours["rows"]) == by_day(days["rows"]) == pytest.approx(expected, abs=0.002)
    assert [row["start"][8:10] for row in days["rows"] if "quality" in row] == ["01", "10", "12", "31"]
    assert [row["start"][8:10] for row in days["rows"] if row["total"] is None] == ["10", "31"]
    assert hours["totals"] == days["totals"] == month["totals"]
    (total,) = days["totals"]
    assert marks(month["rows"]) == [(None, "partial", total["volume"])]
    assert (total["volume"], total["quality"]) == (pytest.approx(sum(expected.values()), abs=0.002), "partial")
    assert days["notes"][-2:] == [
        "channel 1: the total is partial: it counts from the reading of 2026-04-29 20:00",
        "channel 1: the total is partial: it ends with the reading of 2026-05-31 22:00",
    ]
    report = reported(ask, "2026-05-01", "2026-05-31")
    rows = report.rows(range(report.start, report.end + 1, DAY))
    assert [row.water / 1e6 for row in rows if row.bookings] == list(map(water, days["rows"]))


@pytest.mark.parametrize("has_a_gap", [False, True])
def test_hours_are_read_only_where_a_midnight_is_lacking(wire, connect, has_a_gap):
    line = wire(make_meter("echo", outages=[(MIDNIGHT - DAY - 600, MIDNIGHT - DAY + 600)] * has_a_gap))
    connect(line, echo())("archive", period="day", last=30)
    assert sum(heard.request[1] == 4 for heard in line.heard) == 2 * has_a_gap  # pages of hours


def test_a_reset_takes_only_its_hour_out_of_an_echos_day(wire, connect):
    meter, when = make_meter("echo"), MIDNIGHT - 1.5 * DAY + 1800
    meter.pipes[0].jumps.append((when, -meter.counts(1, when)))
    ask = connect(wire(meter), echo())
    data = ask("archive", period="day", last=3)
    assert marks(data["rows"]) == [(144, None, None), (None, "partial", 138), (144, None, None)]
    ((cause, start, end, volume, is_settled),) = (own.values() for own in data["totals"][0]["caveats"])
    assert (cause, start[8:16], end[8:16], is_settled) == ("reset", "13T12:00", "13T13:00", False)
    assert volume == -data["totals"][0]["adjustment"] == pytest.approx(3 - meter.counts(1, when - 1800) / 1000)
    assert data["notes"][0].endswith('--from "2026-06-13 12:00" --to "2026-06-13 13:00" --channel 1 --volume average')
    (caveat,) = reported(ask, "2026-06-12", "2026-06-14").total.caveats
    assert caveat.cause is Cause.RESET
    assert caveat.volume / 1e6 == volume


def test_the_day_on_which_the_demos_heating_is_back_has_one_figure(wire, connect, make_settings):
    line = wire(meter := make_meter("us800", MovableClock(MIDNIGHT + 23 * HOUR + 600)))
    settings = {name: us800(address) for address, name in enumerate(("heating", "well", "sewer"), 1)}
    meters = {name: make_meter("us800") for name in settings}
    invent_a_past(make_settings(config(line, settings)), meters, meter.clock.now())
    ask = connect(line, us800(1, former_id="heating"))
    days, hours = (ask("archive", period=period, from_="2026-05-31", to="2026-06-01") for period in ("day", "hour"))
    assert marks(days["rows"]) == [(None, "partial", 50 * 6)]
    assert marks(hours["rows"]) == [(None, "partial", 49 * 6), (6, None, None)]
    assert days["totals"] == hours["totals"]


@pytest.mark.parametrize("is_trusted", [True, False])
def test_a_clock_that_restarts_from_2005_hides_no_row(wire, site, is_trusted):
    line = wire(meter := make_meter("us800-4"))
    running = site(line, us800_4(), days=3)
    meter.set_drift(instant("2005-01-01T00:00Z") - MIDNIGHT)
    meter.clock.trusted = is_trusted
    data = running.archive(period="day", last=2)
    assert [(row["start"][:10], row["volume"]) for row in data["rows"]] == [("2026-06-13", 144), ("2026-06-14", 144)]
    assert data["notes"][0].startswith("the meter's clock shows 2005-01-01")


def test_days_from_eight_to_eight_name_the_widening(wire, connect):
    ask = connect(wire(make_meter("echo")), echo())
    days, hours = (ask("archive", period=p, from_="2026-05-01 08:00", to="2026-06-01 08:00") for p in ("day", "hour"))
    assert (len(days["rows"]), days["truncated"]) == (32, False)
    assert days["notes"][0].startswith("the range was widened to whole days, from 2026-05-01 00:00 to 2026-06-02 00:00")
    assert (hours["totals"][0]["volume"], hours["notes"]) == (31 * 144, [])


@with_an_archive
def test_a_years_report_on_a_new_install_has_the_whole_year(wire, connect, kind):
    ask = connect(wire(make_meter(kind, MovableClock("2026-01-15T12:20Z"))), SETTINGS[kind]())
    year = reported(ask, "2025-01-01", "2025-12-31")
    assert (year.total.water / 1e6, year.total.quality) == (365 * 144, Quality.WHOLE)
    assert [gap for gap in year.gaps() if year.start < gap[1] and gap[0] < year.end] == []


def test_there_is_no_gap_where_an_echos_days_take_over_from_its_hours(wire, connect):
    ask = connect(wire(make_meter("echo")), echo())
    march = reported(ask, "2026-03-01", "2026-03-31", Period.HOUR)
    assert (march.total.water / 1e6, march.total.quality) == (31 * 144, Quality.WHOLE)
    assert len(march.bookings) < 31 * 24
    assert [gap for gap in march.gaps() if march.start < gap[1] and gap[0] < march.end] == []


@pytest.mark.parametrize("old_kind", ["us800-4", "us800"])
@pytest.mark.parametrize("is_seen", [True, False])
def test_each_meter_of_a_swap_keeps_its_weight_and_brings_no_other_water(wire, site, connect, old_kind, is_seen):
    line = wire(old := make_meter(old_kind))
    running = site(line, us800_4() | {"model": old_kind})
    running.live(24)
    running.stop()
    fitted = MIDNIGHT + DAY + 1.5 * HOUR
    old.clock.set(fitted + 600)
    line.meters = [new := make_meter("us800-4", old.clock, 0.01, serial=77, outages=[(fitted - HOUR, fitted)])]
    if is_seen:
        site(line, us800_4(weight=0.01)).stop()
    old.clock.set(MIDNIGHT + 3 * DAY + 600)  # The agent is down, so that only the meter holds these days.
    ask = connect(line, us800_4(weight=0.01))
    request = {"from_": "2026-06-15", "fields": ["volume"]}
    days, hours = ask("archive", period="day", **request), ask("archive", period="hour", **request)
    since_the_swap = 134 if is_seen else 132  # from its first reading, or else from its first entry here
    assert list(map(water, days["rows"][-3:])) == pytest.approx([144, since_the_swap, 144], abs=LIVE)
    assert by_day(days["rows"]) == by_day(hours["rows"])
    assert days["totals"] == hours["totals"]
    assert [own["cause"] for own in days["totals"][0]["caveats"]] == ["replaced"]
    if is_seen:  # Until then, only the new meter's answer tells whose the new weight is.
        new.is_dead = True
        assert by_day(ask("archive", period="day", **request)["rows"])["2026-06-15"] == water(days["rows"][-3])


def test_an_unseen_echo_counts_from_its_last_break_by_the_day_too(wire, site, connect):
    line = wire(old := make_meter("echo"))
    site(line, echo()).stop()
    old.clock.set(MIDNIGHT + 2 * DAY + 600)
    line.meters = [make_meter("echo", old.clock, serial="77", outages=[(MIDNIGHT + 8.5 * HOUR, MIDNIGHT + 9.5 * HOUR)])]
    data = connect(line, echo())("archive", period="day", last=2)
    assert list(map(water, data["rows"])) == pytest.approx([14 * 6, 144], abs=LIVE)
    assert "another meter answers now" in data["notes"][0]


NOTES = [
    {"from": "2026-06-12 06:00", "to": "2026-06-13 00:00", "volume": 36, "text": "Поверка, акт 12"},
    {"from": "2026-06-14 00:00", "to": "2026-06-15 00:00", "volume_weight": 0.01},
]


@pytest.mark.parametrize("state", ["with no ledger", "alive", "dead"])
def test_notes_hold_whichever_source_serves(wire, site, connect, state):
    line = wire(meter := make_meter("us800-4"))
    if state != "with no ledger":
        site(line, us800_4(), days=5).stop()
    meter.is_dead = state == "dead"
    ask = connect(line, us800_4(notes=NOTES))
    days, hours = (ask("archive", period=period, from_="2026-06-12") for period in ("day", "hour"))
    assert marks(days["rows"]) == [(72, "calculated", None), (144, None, None), (1440, None, None)]
    assert marks(hours["rows"][5:7]) == [(6, None, None), (2, "calculated", None)]
    assert by_day(days["rows"]) == by_day(hours["rows"])
    assert days["totals"] == hours["totals"]
    (total,) = days["totals"]
    assert (total["volume"], total["quality"], total["calculated"]) == (1656, "calculated", 36)
    assert [(own["cause"], own["volume"]) for own in total["caveats"]] == [("overruled", 108)]
    assert days["notes"][-1].endswith("to 2026-06-13 00:00, the owner notes: Поверка, акт 12")


@with_an_archive
@pytest.mark.parametrize("has_a_ledger", [False, True])
def test_an_average_is_the_same_whatever_is_asked_for(wire, site, connect, kind, has_a_ledger):
    line = wire(meter := MODELS[kind](pipes=[Pipe(6, 4)], clock=MovableClock(MIDNIGHT + 10), frame_silence=0))
    settings = SETTINGS[kind](notes=[{"from": "2026-06-12 06:00", "to": "2026-06-13 00:00", "volume": "average"}])
    if has_a_ledger:
        site(line, settings, days=5).stop()
    a_year_before = instant("2025-06-12T00:00Z" if kind == "echo" else "2025-06-01T00:00Z")  # by its days or months
    since, until = MIDNIGHT - 5 * DAY if has_a_ledger else a_year_before, MIDNIGHT - 66 * HOUR
    until_six = (meter.counts(1, until) - meter.counts(1, until - 6 * HOUR)) / 1000
    average = (meter.counts(1, until) - meter.counts(1, since)) / 1000 * 18 * HOUR / (until - since)
    ask = connect(line, settings)
    for period, start in (("hour", "2026-06-12"), ("day", "2026-06-12"), ("day", "2026-05-01")):
        data = ask("archive", period=period, from_=start, fields=["volume"])
        assert data["totals"][0]["calculated"] == pytest.approx(average, abs=0.001)
        assert by_day(data["rows"])["2026-06-12"] == pytest.approx(until_six + average, abs=0.001)


@pytest.mark.parametrize("hour", [2.5, 23.5])
def test_a_us800_4s_reset_after_the_ledgers_end_costs_its_day_no_water(wire, site, connect, hour):
    line, when = wire(meter := make_meter("us800-4")), MIDNIGHT + hour * HOUR
    site(line, us800_4()).stop()
    meter.pipes[0].jumps.append((when, -meter.counts(1, when)))
    meter.clock.advance(2 * DAY)
    ask = connect(line, us800_4())
    days, hours = (ask("archive", period=period, from_="2026-06-15", fields=["volume"]) for period in ("day", "hour"))
    assert marks(days["rows"]) == [(144, None, None)] * 2
    assert days["totals"] == hours["totals"]


def test_the_topic_sends_calculated_hours_and_takes_them_back(wire, site):
    line = wire(make_meter("us800-4", outages=[(MIDNIGHT - 5.5 * HOUR, MIDNIGHT - 2.5 * HOUR)]))
    site(line, us800_4(), days=1)

    def last_heard():
        rows = {instant(row["end"]): row for row in site.consumers.messages}
        return [rows.get(MIDNIGHT - hours * HOUR) for hours in (5, 4, 3, 2)]

    *unheard, after_the_gap = last_heard()
    assert (unheard, marks([after_the_gap])) == ([None] * 3, [(None, "partial", 6)])
    site(line, us800_4(notes=[{"from": "2026-06-14 18:00", "to": "2026-06-14 22:00", "volume": 40}]), days=1)
    assert marks(last_heard()) == [(10, "calculated", None)] * 4
    assert [row["total"] for row in last_heard()] == [None, None, None, after_the_gap["total"]]
    site(line, us800_4(), days=1)
    *taken_back, restored = last_heard()
    assert (marks(taken_back), restored) == ([(None, None, None)] * 3, after_the_gap)
