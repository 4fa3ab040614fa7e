"""`former_id`: a meter's history follows it to a new id, whenever the key is added."""

import contextlib

import pytest

from agent.history.rules.dating import FOREVER
from agent.history.spec import channel_spec
from agent.history.statement import booked
from agent.history.store.books import Books
from agent.history.store.ledger import Ledger
from agent.history.store.logbook import Incident, Kind, Logbook, Told
from agent.history.store.renaming import join_entries, join_readings
from agent.meters.info import MeterInfo
from agent.observation import Observation, Source
from agent.periods import HOUR
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from agent.util.files import StateFile
from tests.support.clocks import MovableClock
from tests.support.configs import config, echo, us800, us800_4

MODELS = {"us800": (SimulatedUs800, us800(1)), "us800-4": (SimulatedUs8004, us800_4()), "echo": (SimulatedEcho, echo())}


@pytest.fixture(params=MODELS)
def run_as(request, wire, site):
    """Gives a function that runs one meter under an id for some hours."""
    simulated, own = MODELS[request.param]
    line = wire(simulated(pipes=[Pipe(10)], clock=MovableClock("2026-06-15T12:00:10Z")))

    def run_as(meter_id, hours, days=1, **more):
        running = site(line, days=days, meters={meter_id: own | more})
        running.live(hours)
        return running

    run_as.line, run_as.own = line, own
    return run_as


def hours(bookings):
    return [(booking.end, booking.counts) for booking in bookings]


def test_history_follows_two_renames_and_one_back_and_nothing_is_sent_again(run_as, site):
    before, sent = run_as("a", 3).bookings(), len(site.consumers.messages)
    for meter_id, former in (("b", "a"), ("b", "a"), ("c", "b"), ("a", "c")):
        running = run_as(meter_id, 0, former_id=former)
        assert (running.books.ledger.keys(), hours(running.rows())) == (
            [(meter_id, 1)],
            hours(before)[-len(running.rows()) :],
        )
        assert (len(running.bookings()), len(site.consumers.messages)) == (len(before), sent)


@pytest.mark.parametrize(("present", "former"), [("b", "a"), ("a", "b")])
@pytest.mark.parametrize("days", [1, 3])
@pytest.mark.slow
def test_two_histories_are_joined_with_nothing_lost_or_doubled(run_as, make_settings, present, former, days):
    first = hours(run_as("a", 30).bookings())
    running = run_as("b", 3, days)
    expected = sorted((dict(hours(running.bookings())) | dict(first)).items())
    running.stop()

    settings = make_settings(config(run_as.line, {present: run_as.own | {"former_id": former}}))
    reader, content = Ledger(settings, only_reading=present), running.books.ledger.database.path.read_bytes()
    with contextlib.closing(reader.database):
        spec = channel_spec(MeterInfo.of(settings, present), 1)
        assert hours(booked(Books(reader), (present, 1), spec, -FOREVER, FOREVER)) == expected
    assert reader.database.path.read_bytes() == content

    running = run_as(present, 0, days, former_id=former)
    assert running.books.ledger.keys() == [(present, 1)]
    assert dict(hours(running.bookings())) == pytest.approx(dict(expected), abs=1)  # This start took a reading too.
    running.live(2)
    assert running.counted() == pytest.approx(10_000 * (running.bookings()[-1].end - expected[0][0]) / HOUR, abs=200)
    ledger = running.books.ledger
    if extent := ledger.extents((present, 1)).get(Source.HOURLY):
        dates = [entry.date for _, entry in ledger.read((present, 1), Source.HOURLY, extent.first, extent.last)]
        assert dates == list(range(dates[0], dates[-1] + 1, HOUR))


def test_hours_that_the_broker_may_have_dropped_are_sent_again_under_the_new_id(run_as, site):
    running = run_as("a", 3)
    ends, sent = [row.end for row in running.rows()][-2:], len(site.consumers.messages)
    running.stop()
    StateFile(running.plant.settings.state_path("unconfirmed.json")).write({"a": [ends[0], 1]})
    run_as("b", 0, former_id="a")
    assert site.consumers.messages[sent:] == site.consumers.messages[sent - 2 : sent]


def test_the_logbooks_are_joined_and_an_abandoned_incident_ends(wire, make_settings):
    ledger = Ledger(make_settings(config(wire(), {"b": us800()})))
    shared, abandoned = Incident(Kind.POWER, None, 10, 20, "off"), Incident(Kind.FAULT, 1, 30, None, "fault")
    for meter_id, since, incidents in (
        ("a", 5, [shared, abandoned]),
        ("b", 40, [shared, abandoned._replace(start=50)]),
    ):
        Logbook(ledger).store(meter_id, dict.fromkeys(incidents, Told.START))
        Logbook(ledger).note(meter_id, watched_since=since)
    ledger.database.close()
    ledger = Ledger(make_settings(config(wire(), {"b": us800(former_id="a")})))
    with contextlib.closing(ledger.database):
        logbook = Logbook(ledger)
        assert logbook.incidents("b", 0, 99) == [shared, abandoned._replace(end=40), abandoned._replace(start=50)]
        assert (logbook.facts("b").watched_since, logbook.incidents("a", 0, 99)) == (5, [])


def entries(text):
    """A digit is an entry of that date, `_` a blank with none, and a letter is another meter's entry."""
    return [
        Observation() if sign == "_" else Observation(int(sign, 36) % 10 + 1, "x" if sign.isdigit() else "y", ord(sign))
        for sign in text
    ]


@pytest.mark.parametrize(
    ("former", "present", "joined"),
    [
        ("1234", "3456", "123456"),
        ("34", "123456", "123456"),
        ("3456", "1234", "123456"),
        ("12", "56", "1256"),
        ("56", "12", "1256"),
        ("1_34", "12_45", "12345"),
        ("1_3", "1_34", "1_34"),
        ("1223", "2234", "12234"),
        ("567", "bcd", "567bcd"),
        ("12cd", "cde", "12cde"),
    ],
)
def test_entries_are_joined_in_the_order_of_writing(former, present, joined):
    assert list(join_entries(entries(former), entries(present))) == entries(joined)


def test_an_untrusted_date_puts_no_reading_before_the_formers():
    former = [Observation(10), Observation(20), Observation(model="us800")]
    present = [Observation(5, is_host_untrusted=True), Observation(30)]
    assert list(join_readings(former, present)) == former + present
