"""The log of incidents: what opens one, that it opens once, and that it survives."""

import contextlib
import sqlite3
import time

import pytest

from agent.history.incidents import monitor
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Ledger
from agent.history.store.logbook import Logbook, Told
from agent.periods import HOUR
from agent.reports.evidence import Evidence
from agent.simulator.echo import SimulatedEcho
from agent.simulator.world import Pipe
from tests.support.clocks import RunningClock, instant
from tests.support.configs import config, echo, us800_4
from tests.support.months import KINDS, MAY, make_meter, may
from tests.support.waiting import wait_for

every_kind = pytest.mark.parametrize("kind", KINDS)
NOON = may(10, 12) + 10


def told(site):
    """Times are minutes after noon."""
    return [
        (own["kind"], *(own[key] and round((instant(own[key]) - NOON) / 60) for key in ("start", "end")))
        for own in site.consumers.incidents
    ]


def live_minutes(running, count):
    """Poll on each whole minute after noon. A doubted reading takes seconds to confirm, which must not add up."""
    for _ in range(count):
        running.step(60 - (running.clock.now() - NOON) % 60)


def set_fault(meter, is_failing):
    meter.pipes[0].is_failing, meter.fault_code = is_failing, 14 * is_failing


@every_kind
def test_a_short_fault_is_none_and_a_flapping_one_is_one(wire, site, kind):
    running = site(wire(meter := make_meter(kind, NOON)), KINDS[kind][2])
    for is_failing, minutes in ((True, 4), (False, 7), *[(True, 3), (False, 2)] * 4):
        set_fault(meter, is_failing)
        live_minutes(running, minutes)
    assert (told(site), site.consumers.open_incidents()) == ([("fault", 12, None)], ["fault"])
    live_minutes(running, 5)
    assert (told(site)[1:], site.consumers.open_incidents()) == ([("fault", 12, 30)], [])


def test_an_open_one_survives_a_restart_and_an_outage_of_the_broker(wire, site):
    line = wire(meter := make_meter("us800-4", NOON))
    running, meter.is_dead = site(line, us800_4()), True
    live_minutes(running, 6)
    running = site(line, us800_4())
    assert (told(site), site.consumers.open_incidents()) == ([("silent", 1, None)], ["silent"])
    meter.is_dead, site.consumers.is_broker_up = False, False
    live_minutes(running, 7)
    site.consumers.is_broker_up = True
    live_minutes(site(line, us800_4()), 1)
    live_minutes(site(line, us800_4()), 1)
    assert told(site) == [("silent", 1, None), ("silent", 1, 7)]


@pytest.mark.parametrize(("kind", "start", "end"), [("us800-4", 300, 480), ("echo", 330, 450)])
def test_power_that_failed_while_the_agent_was_off_is_told_once(wire, site, kind, start, end):
    line = wire(meter := make_meter(kind, NOON, outages=[(may(1, 3), may(1, 9))]))
    site(line, KINDS[kind][2], days=12).skip(20 * HOUR)
    meter.outages.append((may(10, 17.5), may(10, 19.5)))
    site(line, KINDS[kind][2], days=12).live(2)
    running = site(line, KINDS[kind][2], days=12)
    assert told(site) == [("power", start, end)]
    assert [incident.kind for incident in running.sheet(MAY).incidents] == ["power", "power"]


def test_a_short_loss_of_power_counts_and_a_clock_set_forward_does_not(wire, site):
    running = site(wire(meter := make_meter("us800-4", NOON, drift=-1200)), us800_4(), days=1)
    running.live(2)
    meter.set_drift(0)
    running.live(3)
    meter.outages.append((may(10, 17.2), may(10, 17.25)))
    running.live(2)
    assert [own["message"] for own in site.consumers.incidents] == ["no power for 3 min"]
    assert len(running.sheet(MAY).incidents) == 1


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_a_clock_that_is_far_out(wire, site, kind):
    running = site(wire(meter := make_meter(kind, NOON)), KINDS[kind][2], days=1)
    for drift in (3 * HOUR, 0):
        meter.set_drift(drift)
        running.live(5)
    assert [(kind, end is None) for kind, _, end in told(site)] == [("clock", True), ("clock", False)]
    assert site.consumers.incidents[0]["message"] == "the meter's clock is 3 h ahead"


@every_kind
@pytest.mark.parametrize("is_agent_off", [False, True])
def test_a_reset_and_a_replacement(wire, site, kind, is_agent_off):
    line = wire(meter := make_meter(kind, NOON))
    running = site(line, KINDS[kind][2])

    def replace():
        serial = {} if kind == "us800" else {"serial": type(meter.serial)(9)}
        line.meters = [make_meter(kind, 0, installed=1_400_000_000, **serial)]
        line.meters[0].clock = meter.clock

    for change in (
        lambda: meter.pipes[0].jumps.append((meter.clock.now(), -meter.counts(1, meter.clock.now()))),
        replace,
    ):
        live_minutes(running, 10)
        change()
        running = site(line, KINDS[kind][2]) if is_agent_off else running
    live_minutes(running, 1)
    running.live(3)
    kinds = ["reset", "replaced"]
    assert [(kind, start) for kind, start, _ in told(site)] == list(zip(kinds, (10, 20), strict=True))
    assert [incident.kind for incident in running.sheet(MAY).incidents] == kinds


@every_kind
@pytest.mark.parametrize("is_trusted", [True, False])
def test_a_meter_that_behaves_has_none(wire, site, kind, is_trusted):
    line = wire(meter := make_meter(kind, NOON, drift=400))
    meter.clock.trusted = is_trusted
    site(line, KINDS[kind][2], days=2).live(5)
    running = site(line, KINDS[kind][2], days=2)
    running.go_to(may(12, 3.3))
    running.live(3)
    assert told(site) == []


def test_an_alarm_does_not_wait_for_the_disk(wire, site, tmp_path):
    running = site(wire(meter := make_meter("us800-4", NOON)), us800_4())
    running.books.ledger.database.close()
    state = (tmp_path / "state").rename(tmp_path / "away")
    (tmp_path / "state").touch()
    set_fault(meter, True)
    for _ in range(7):
        running.skip(60)
        running.poll()
        running.work()
    assert told(site) == [("fault", 1, None)]
    (tmp_path / "state").unlink()
    state.rename(tmp_path / "state")
    running.live(1)
    assert [incident.subject for incident in running.sheet(MAY).incidents] == [("fault", 1)]


def test_a_ledger_in_format_2_opens_whole(wire, site):
    line = wire(make_meter("echo", NOON))
    running = site(line, echo(), days=2)
    before, path = running.bookings(), running.books.ledger.database.path
    with sqlite3.connect(path) as db:
        db.executescript("DROP TABLE incidents; DROP TABLE interruptions; DROP TABLE meters; PRAGMA user_version = 2")
    visitor = Books(Ledger(running.plant.settings, only_reading="m"))
    assert Evidence.read(visitor, running.meter.info, MAY, [1], NOON).bookings[1] == before
    assert db.execute("PRAGMA user_version").fetchone() == (2,)
    assert site(line, echo(), days=2).bookings() == before
    assert db.execute("PRAGMA user_version").fetchone() == (4,)


def test_the_topics_in_russian_through_a_kill(real_wire, agent, mqtt, make_settings):
    def is_saved_as_told():
        with contextlib.suppress(LedgerUnavailable):
            return list(logbook.unfinished("m").values()) == [Told.START]

    line = real_wire(meter := SimulatedEcho(pipes=[Pipe(50, weight=0.1)], clock=RunningClock(time.time())))
    settings = config(line, {"m": echo(name="Выпуск")}, language="ru", incidents={"after": 1})
    running = agent(settings)
    assert mqtt.state("m/incidents") == {"open": []}
    meter.fault_code = 14
    (incident,) = mqtt.state("m/incidents", lambda state: state["open"])["open"]
    assert (incident["kind"], incident["channel"], incident["end"], incident["message"]) == (
        "fault",
        1,
        None,
        "нет эхо-сигнала",
    )
    assert incident["text"].startswith("Выпуск: нет эхо-сигнала, с ")
    assert (mqtt.state("m/1/state")["fault"], mqtt.state("m/incident")) == ("нет эхо-сигнала", incident)
    running.await_log("incident opened: no echo")
    logbook = Logbook(Ledger(make_settings(settings), only_reading="m"))
    wait_for(is_saved_as_told)
    running.kill()
    meter.fault_code = 0
    agent(settings)
    wait_for(lambda: mqtt.states("m/incident")[-1]["end"])
    assert [own["start"] for own in mqtt.states("m/incident")] == [incident["start"]] * 2
    assert mqtt.state("m/incidents", lambda state: not state["open"]) == {"open": []}


def test_a_fetch_is_still_looked_through_after_the_ledger_failed(wire, site, monkeypatch):
    def fail(*arguments):
        raise LedgerUnavailable("the disk is busy")

    line = wire(meter := make_meter("echo", NOON))
    site(line, echo()).skip(8 * HOUR + 600)
    meter.outages.append((may(10, 17.5), may(10, 19.5)))
    with monkeypatch.context() as patch:
        patch.setattr("agent.history.incidents.detector.IncidentDetector.after_fetch", fail)
        running = site(line, echo())
    assert told(site) == []
    running.skip(60)
    running.work()
    assert told(site) == [("power", 330, 450)]


def test_an_incident_that_is_saved_before_the_old_ones_could_be_read_stays_open(wire, site, tmp_path):
    line = wire(meter := make_meter("us800-4", NOON))
    set_fault(meter, True)
    (tmp_path / "state").touch()
    running = site(line, us800_4(), interval=1, incidents={"after": 10}, steps=False)
    running.run_for(35)  # The second search has failed, and the second save is due before the third.
    assert site.consumers.open_incidents() == ["fault"]
    (tmp_path / "state").unlink()
    running.run_for(60)
    (stored,) = Logbook(running.books.ledger).incidents("m", NOON - HOUR, NOON + HOUR)
    assert (stored.kind, stored.end) == ("fault", None)


def test_an_open_incident_is_carried_into_a_ledger_that_replaces_a_damaged_one(wire, site):
    running = site(wire(meter := make_meter("us800-4", NOON)), us800_4())
    set_fault(meter, True)
    live_minutes(running, 7)
    with pytest.raises(LedgerUnavailable), running.books.ledger.database.transaction():
        raise sqlite3.DatabaseError("malformed")
    live_minutes(running, 1)
    (stored,) = Logbook(running.books.ledger).incidents("m", NOON - HOUR, NOON + HOUR)
    assert (stored.kind, stored.end) == ("fault", None)
    assert told(site) == [("fault", 1, None)]


def test_a_loss_of_power_is_told_although_the_meter_goes_before_its_archive_is_read(wire, site):
    line = wire(meter := make_meter("us800-4", NOON, outages=[(may(10, 14), may(10, 16))]))
    site(line, us800_4()).skip(8 * HOUR)
    running = site(line, us800_4(), steps=False)
    running.poll()
    meter.is_dead = True
    running.step(60)
    running.step(HOUR / 2)
    assert [kind for kind, *_ in told(site)] == ["silent"]
    running.step(HOUR / 2)
    assert told(site)[1:] == [("power", 0, 480)]


def test_between_two_ticks_only_a_meter_with_news_is_looked_at(wire, site, monkeypatch):
    line = wire(*(make_meter("us800-4", NOON, address=address) for address in (1, 2)))
    running = site(line, meters={"a": us800_4(1), "b": us800_4(2)})
    incidents, looked_at = running.service._incidents, []
    monkeypatch.setattr(monitor, "conditions", lambda meter, *_: looked_at.append(meter.id) or ())
    running.skip(1)
    assert (incidents.run(), looked_at) == (pytest.approx(1), ["a", "b"])
    running.skip(0.25)
    incidents.note_readings("b")
    assert (incidents.run(), looked_at) == (pytest.approx(0.75, abs=0.01), ["a", "b", "b"])
