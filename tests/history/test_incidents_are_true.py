"""No incident is dated by an untrusted clock, caused by a step of the host's, repeated, or left open for good."""

import pytest

from agent.history.incidents.explanation import explanation
from agent.history.rules.dating import FOREVER
from agent.history.rules.steps import Cause, Caveat
from agent.history.store.books import Books
from agent.history.store.database import LedgerUnavailable
from agent.history.store.logbook import Incident, Kind, Logbook
from agent.note import Note
from agent.periods import DAY, HOUR
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.history.test_incidents import NOON, every_kind, set_fault, told
from tests.support.clocks import MovableClock
from tests.support.configs import echo, us800, us800_4
from tests.support.consumers import BASE
from tests.support.months import KINDS, MAY, make_meter, may

WEEK = 7 * DAY
UNDATED = " (the host's clock was not set, so the times may be wrong)"
either_trust = pytest.mark.parametrize("is_trusted", [False, True])


def stored(running, meter="m"):
    """What a sheet can show. Times are minutes after noon."""
    return [
        (own.kind, *(at and round((at - NOON) / 60) for at in (own.start, own.end)))
        for own in Logbook(running.books.ledger).incidents(meter, -FOREVER, FOREVER)
    ]


def minutes(running, count):
    """Poll on each whole minute."""
    for _ in range(count):
        running.step(60 - (running.clock.now() - NOON + 0.5) % 60 + 0.5)


def host_of(meter, error=0, is_trusted=True):
    return MovableClock(meter.clock.now() + error, is_trusted=is_trusted)


def set_by_ntp(host, meter):
    host.set(meter.clock.now())
    host.trusted = True


def messages(site):
    return [own["message"] for own in site.consumers.incidents]


@every_kind
@either_trust
@pytest.mark.parametrize("set_after", [2, 8, 13, 30])
def test_ten_silent_minutes_after_a_boot_with_last_weeks_time(wire, site, kind, is_trusted, set_after):
    line = wire(meter := make_meter(kind, NOON))
    meter.is_dead, host = True, host_of(meter, -WEEK, is_trusted)
    running = site(line, KINDS[kind][2], clock=host)
    for minute in range(1, 40):
        meter.is_dead = minute < 10
        if minute == set_after:
            set_by_ntp(host, meter)
        minutes(running, 1)
    assert stored(running) == [("silent", 0, 10)]
    silences = [(start, end) for kind, start, end in told(site) if kind == "silent"]
    assert [end if end is None else end - start for start, end in silences] == [None, 10]
    assert site.consumers.open_incidents() == []


def test_a_host_that_is_never_trusted_alarms_once_and_dates_nothing(wire, site):
    line = wire(meter := make_meter("us800-4", NOON))
    meter.is_dead, host = True, host_of(meter, -WEEK, is_trusted=False)
    for _ in range(2):
        minutes(running := site(line, us800_4(), clock=host), 7)
    assert (messages(site), site.consumers.open_incidents()) == (["the meter does not answer" + UNDATED], ["silent"])
    meter.is_dead = False
    minutes(running, 7)
    assert ([end is None for *_, end in told(site)], stored(running)) == ([True, False], [])
    assert site.consumers.open_incidents() == []


@either_trust
@pytest.mark.parametrize("set_after", [1, 7, 20])
def test_a_silence_that_is_open_across_a_boot_with_last_weeks_time(wire, site, is_trusted, set_after):
    line = wire(meter := make_meter("us800", NOON))
    running, meter.is_dead = site(line, us800(1)), True
    minutes(running, 20)
    running.kill()
    running = site(line, us800(1), clock=(host := host_of(meter, -WEEK, is_trusted)))
    for minute in range(1, 25):
        meter.is_dead = minute < 5
        if minute == set_after:
            set_by_ntp(host, meter)
        minutes(running, 1)
    assert stored(running) == [("silent", 1, 25)]
    opened, (_, start, end) = told(site)
    assert (opened, start) == (("silent", 1, None), 1)
    assert 20 <= end <= 25


def test_a_clock_that_is_set_by_hand_dates_nothing_until_ntp_agrees(wire, site):
    line = wire(meter := make_meter("us800", NOON))
    running = site(line, us800(1), clock=(host := host_of(meter)))
    host.advance(WEEK)
    host.trusted, meter.is_dead = False, True
    minutes(running, 6)
    assert stored(running) == [("silent", 1, None)]


def test_an_incident_that_has_ended_is_not_moved_by_a_step_days_later(wire, site):
    line = wire(meter := make_meter("us800", NOON))
    running = site(line, us800(1), clock=(host := host_of(meter)))
    for meter.is_dead in (True, False):
        minutes(running, 10)
    running.step(2 * DAY)
    host.advance(3 * HOUR)
    minutes(running, 2)
    assert stored(running) == [("silent", 1, 11)]


@every_kind
@pytest.mark.parametrize("step", [180, -180, 3 * HOUR, -3 * HOUR])
@pytest.mark.parametrize("interval", [10, HOUR])
@pytest.mark.slow
def test_a_step_of_the_hosts_clock_is_no_incident(wire, site, kind, step, interval):
    line = wire(meter := make_meter(kind, NOON))
    running = site(line, KINDS[kind][2], days=1, clock=(host := host_of(meter)), interval=interval)
    running.live(2)
    minutes(running, 2)
    host.advance(step)
    minutes(running, 8)
    running.live(5)
    host.advance(-step)
    running.live(5)
    running = site(line, KINDS[kind][2], days=1, clock=host, interval=interval)
    running.live(5)
    assert (told(site), stored(running)) == ([], [])


@pytest.mark.parametrize(("step", "lost"), [(180, 0), (3 * HOUR, 0), (0, 120)])
def test_a_step_while_the_agent_is_stopped_is_told_from_a_loss_of_power(wire, site, step, lost):
    line = wire(meter := make_meter("us800-4", NOON, drift=200, outages=[(NOON + HOUR + 30, NOON + HOUR + 30 + lost)]))
    running = site(line, us800_4(), days=1)
    running.live(1)
    running.stop()
    running.skip(300)
    site(line, us800_4(), days=1, clock=host_of(meter, step)).live(5)
    assert [own for own in messages(site) if "power" in own] == ["no power for 2 min"] * bool(lost)


def test_a_short_loss_of_power_is_found_beside_a_step(wire, site):
    line = wire(meter := make_meter("us800-4", NOON, outages=[(NOON + 600, NOON + 720)]))
    running = site(line, us800_4(), clock=(host := host_of(meter)))
    host.advance(180)
    running.live(3)
    assert messages(site) == ["no power for 2 min"]


@either_trust
def test_a_power_cut_that_leaves_the_host_with_its_old_time_is_found(wire, site, is_trusted):
    line = wire(meter := make_meter("us800-4", NOON, outages=[(NOON + 2 * HOUR + 60, NOON + 8 * HOUR + 60)]))
    running = site(line, us800_4(), days=1)
    running.live(2)
    running.kill()
    running.skip(6 * HOUR + 120)
    running = site(line, us800_4(), days=1, clock=(host := host_of(meter, -6 * HOUR, is_trusted)))
    set_by_ntp(host, meter)
    minutes(running, 1)
    running.live(3)
    assert messages(site) == ["no power for 6 h"]


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_a_meters_clock_is_cleared_when_the_hosts_turns_out_stale(wire, site, kind):
    line = wire(meter := make_meter(kind, NOON))
    running = site(line, KINDS[kind][2], days=1, clock=(host := host_of(meter, -WEEK)))
    minutes(running, 10)
    assert site.consumers.open_incidents() == ["clock"]
    set_by_ntp(host, meter)
    minutes(running, 1)
    assert site.consumers.open_incidents() == []
    running.live(3)
    assert (messages(site)[1:], stored(running)) == (["the meter's clock is 7 days ahead" + UNDATED], [])


@either_trust
@pytest.mark.parametrize("off_for", [60, HOUR, 3 * DAY])
def test_an_echo_that_is_two_hours_behind_has_one_incident_through_two_reboots(wire, site, is_trusted, off_for):
    line = wire(meter := make_meter("echo", NOON, drift=-2 * HOUR))
    running = site(line, echo(), days=1)
    for _ in range(2):
        running.live(3)
        running.kill()
        running.skip(off_for)
        running = site(line, echo(), days=1, clock=(host := host_of(meter, is_trusted=is_trusted)))
        host.trusted = True
        minutes(running, 10)
    running.live(3)
    assert (messages(site), len(stored(running))) == (["the meter's clock is 2 h behind"], 1)


def test_an_open_clock_incident_follows_the_clocks_new_error(wire, site):
    running = site(wire(meter := make_meter("us800-4", NOON)), us800_4(), days=1)
    for drift in (3 * HOUR, -5 * HOUR):
        meter.set_drift(drift)
        running.live(3)
    (shown,) = site.consumers.state("m/incidents")["open"]
    (kept,) = Logbook(running.books.ledger).incidents("m", -FOREVER, FOREVER)
    assert shown["message"] == kept.message == "the meter's clock is 5 h behind"
    assert messages(site) == ["the meter's clock is 3 h ahead"]


@pytest.mark.parametrize("is_still_failing", [False, True])
def test_a_fault_does_not_claim_the_weeks_in_which_the_agent_was_stopped(wire, site, is_still_failing):
    line = wire(meter := make_meter("us800", NOON))
    running = site(line, us800(1))
    set_fault(meter, True)
    minutes(running, 60)
    running.stop()
    running.skip(3 * WEEK)
    set_fault(meter, is_still_failing)
    minutes(running := site(line, us800(1)), 7)
    (kind, start, end), *later = stored(running)
    assert (kind, start) == ("fault", 1)
    assert 50 <= end <= 60
    assert later == [("fault", 60 + 3 * WEEK // 60, None)] * is_still_failing
    assert told(site) == [("fault", 1, None), ("fault", 1, end), *later]


def test_a_fault_ends_where_its_meter_falls_silent(wire, site):
    running = site(wire(meter := make_meter("us800", NOON)), us800(1))
    set_fault(meter, True)
    for meter.is_dead in (False, True):
        minutes(running, 10)
    assert stored(running) == [("fault", 1, 11), ("silent", 11, None)]


def test_the_fault_of_a_channel_that_is_taken_out_ends(wire, site):
    meter = SimulatedUs8004(pipes=[Pipe(10), Pipe(10, is_failing=True)], clock=MovableClock(NOON))
    running = site(line := wire(meter), us800_4(channels=(1, 2)))
    minutes(running, 7)
    running.skip(WEEK)
    assert stored(site(line, us800_4())) == told(site)[1:] == [("fault", 0, pytest.approx(6, abs=1))]
    assert site.consumers.open_incidents() == []


def test_the_silence_of_a_meter_that_is_taken_out_ends(wire, site):
    line = wire(make_meter("us800-4", NOON))
    running = site(line, meters={"m": us800_4(), "gone": us800_4(2)})
    minutes(running, 7)
    running.skip(WEEK)
    assert site.consumers.state("gone/incidents")["open"]
    assert stored(site(line, us800_4()), "gone") == [("silent", 0, pytest.approx(6, abs=1))]
    assert site.consumers.retained[f"{BASE}/gone/incidents"] == b""


def test_an_open_incident_goes_on_under_a_new_id(wire, site):
    line = wire(meter := make_meter("us800-4", NOON))
    running, meter.is_dead = site(line, meters={"old": us800_4()}), True
    minutes(running, 20)
    running = site(line, us800_4(former_id="old"))
    for meter.is_dead in (True, False):
        minutes(running, 10)
    assert (told(site), stored(running)) == ([("silent", 1, None), ("silent", 1, 31)], [("silent", 1, 31)])


@pytest.mark.parametrize("wrong_zone", ["+01:00", "+05:00", "-03:00"])
@pytest.mark.parametrize(
    ("kind", "day", "right"),
    [
        ("us800-4", 9, (-1980, -1860)),
        ("us800-4", 11, (900, 1020)),
        ("echo", 9, (-1980, -1890)),
        ("echo", 11, (900, 990)),
    ],
)
def test_a_corrected_zone_moves_a_loss_of_power_and_does_not_repeat_it(wire, site, kind, day, right, wrong_zone):
    """The 9th is before the agent's first start, and on the 11th the agent is off."""
    line = wire(make_meter(kind, NOON, outages=[(may(day, 3), may(day, 4.5))]))
    site(line, KINDS[kind][2], days=3, timezone=wrong_zone).skip(26 * HOUR)
    for zone in (wrong_zone, "+00:00"):
        (running := site(line, KINDS[kind][2], days=3, timezone=zone)).live(2)
    assert [own[0] for own in told(site)].count("power") == 1
    assert [own[1:] for own in stored(running) if own[0] == "power"] == [right]
    assert [own.kind for own in running.sheet(MAY).incidents].count("power") == 1


@pytest.mark.parametrize("drift", [-1200, -300, 0, 300, 1200])
@pytest.mark.parametrize("begins", [12.25, 17.5, 22.5])
def test_a_meters_clock_that_is_minutes_out_does_not_cut_a_loss_of_power_in_two(wire, site, drift, begins):
    line = wire(make_meter("us800-4", NOON, drift=drift, outages=[(may(10, begins), may(10, begins + 1.5))]))
    site(line, us800_4(), days=1).skip(12 * HOUR + 300)
    site(line, us800_4(), days=1).live(2)
    ((_, start, end),) = told(site)
    assert start <= (begins - 12) * 60 <= end - 90
    assert messages(site) == ["no power for 1 h 30 min"]


@pytest.mark.parametrize("kind", ["us800-4", "echo"])
def test_equal_losses_of_power_are_not_taken_for_one_that_has_moved(wire, site, kind):
    starts = [may(10, hour) for hour in (3, 8, 14, 19)]
    line = wire(make_meter(kind, NOON, outages=[(start, start + HOUR / 2) for start in starts]))
    for _ in range(3):
        (running := site(line, KINDS[kind][2], days=1)).skip(5 * HOUR)
    assert told(site) == stored(running)
    assert [own[:2] for own in told(site)] == [("power", (start - may(10, 12)) / 60) for start in starts]


def test_a_clock_incident_ends_when_the_model_has_no_clock(wire, site):
    line = wire(old := make_meter("us800-4", NOON, drift=3 * HOUR))
    minutes(site(line, us800_4()), 7)
    assert site.consumers.open_incidents() == ["clock"]
    line.meters = [make_meter("us800", old.clock.now())]
    site(line, us800(1))
    assert site.consumers.open_incidents() == []


def test_a_clock_incident_ends_when_nobody_has_seen_the_clock_for_a_day(wire, site):
    running = site(wire(meter := make_meter("us800-4", NOON, drift=3 * HOUR)), us800_4())
    minutes(running, 7)
    meter.is_dead = True
    running.live(25)
    assert stored(running) == [("clock", 0, 7), ("silent", 67, None)]


@pytest.mark.parametrize(
    ("channel", "start", "end", "now", "is_explained"),
    [
        (1, 100, 200, 900, True),
        (None, 150, 150, 900, True),
        (2, 100, 200, 900, False),
        (1, 99, 200, 900, False),
        (1, 100, 201, 900, False),
        (1, 150, None, 200, True),
        (1, 150, None, 201, False),
    ],
)
def test_a_note_explains_what_lies_within_it(channel, start, end, now, is_explained):
    note = Note(100, 200, channel=1, text="calibration")
    found = explanation(Incident(Kind.FAULT, channel, start, end, ""), [Note(0, 50), note], now)
    assert found == (note if is_explained else None)


@pytest.mark.parametrize("is_taken_out", [False, True])
def test_an_explained_incident_is_told_only_if_it_outlasts_its_note(wire, site, is_taken_out):
    running = site(wire(meter := make_meter("us800", NOON)), us800(1))
    running.meter.info.notes[:] = [Note(NOON, NOON + 1230, text="calibration")]
    meter.is_dead = True
    minutes(running, 15)
    assert (told(site), site.consumers.open_incidents(), stored(running)) == ([], [], [("silent", 1, None)])
    if is_taken_out:
        running.meter.info.notes[:] = []
    minutes(running, 1 if is_taken_out else 6)
    assert (told(site), site.consumers.open_incidents()) == ([("silent", 1, None)], ["silent"])


def quarters(running, count):
    """Return the meter's warning after so many quarters of an hour."""
    for _ in range(count):
        running.step(HOUR / 4)
    return running.state()["warning"]


def test_a_counter_that_moves_under_an_untrusted_host_is_a_warning_until_it_is_booked(wire, site):
    line = wire(meter := make_meter("us800", NOON))
    running = site(line, us800(1), clock=(host := host_of(meter, is_trusted=False)))
    assert quarters(running, 7) == "none"
    assert "clock.trust_host" in quarters(running, 3)
    host.trusted = True
    assert quarters(running, 3) == "none"


@pytest.mark.parametrize(
    ("broken", "cause"),
    [
        ("agent.history.store.ledger.Ledger.add", "the ledger cannot be written"),
        ("agent.history.store.books.Books.apply", "nothing has entered its history"),
    ],
)
def test_a_counter_that_moves_while_the_books_stand_is_a_warning(wire, site, monkeypatch, broken, cause):
    def fail(*arguments):
        raise LedgerUnavailable("the disk is full")

    running = site(wire(make_meter("us800", NOON)), us800(1))
    with monkeypatch.context() as patch:
        patch.setattr(broken, fail)
        assert cause in quarters(running, 10)
    assert quarters(running, 1) == "none"


@every_kind
def test_a_meter_that_is_booked_has_no_such_warning(wire, site, kind):
    running = site(wire(make_meter(kind, NOON)), KINDS[kind][2], days=40)
    assert {quarters(running, 1) for _ in range(14)} == {"none"}
    running.step(DAY)
    assert running.state()["warning"] == "none"


def test_a_counter_that_stands_has_no_such_warning(wire, site):
    line = wire(meter := make_meter("us800", NOON, mean=0, swing=0))
    assert quarters(site(line, us800(1), clock=host_of(meter, is_trusted=False)), 14) == "none"


def test_a_level_meter_has_no_such_warning(wire, site):
    line = wire(meter := SimulatedEcho(pipes=[Pipe(50, 20)], is_level_meter=True, clock=MovableClock(NOON)))
    assert quarters(site(line, echo(), clock=host_of(meter, is_trusted=False)), 14) == "none"


@every_kind
@either_trust
def test_a_host_that_is_off_for_six_hours_and_boots_with_its_old_time_finds_no_reset(wire, site, kind, is_trusted):
    line = wire(meter := make_meter(kind, NOON, mean=30, swing=0))
    running = site(line, KINDS[kind][2], days=1)
    running.live(2)
    running.kill()
    running.skip(6 * HOUR)
    running = site(line, KINDS[kind][2], days=1, clock=(host := host_of(meter, -6 * HOUR, is_trusted)))
    minutes(running, 2)
    set_by_ntp(host, meter)
    minutes(running, 2)
    running.live(3)
    assert (told(site), stored(running)) == ([], [])


def test_a_replacement_is_told_once_for_all_channels_and_needs_no_serial_numbers(wire, site):
    clock = MovableClock(NOON)
    old, new = (SimulatedUs800(pipes=[Pipe(10), Pipe(5)], clock=clock, installed=at) for at in (1.5e9, NOON))
    running = site(line := wire(old), us800(1, channels=(1, 2)))
    minutes(running, 10)
    line.meters = [new]
    minutes(running, 2)
    running.live(2)
    running = site(line, us800(1, channels=(1, 2)))
    assert (messages(site), stored(running)) == (["the meter was replaced"], [("replaced", 10, 11)])


@pytest.mark.parametrize(
    ("verdicts", "left"),
    [
        ([None], []),
        ([None, (Cause.RESET, 70, 71)], [("reset", 70, 71)]),
        ([(Cause.RESET, 60, 120)], [("reset", 60, 120)]),
        ([(Cause.RESET, 10, 11)], [("reset", 10, 11)]),
        ([(Cause.REPLACED, 70, 71)], [("replaced", 70, 71)]),
    ],
)
@pytest.mark.parametrize("days_later", [0, 50])
def test_a_reset_follows_later_evidence_and_is_told_once(wire, site, monkeypatch, verdicts, left, days_later):
    def with_verdict(self, key, after=-FOREVER):
        for booking in as_stored(self, key, after):
            caveat = verdict and Caveat(verdict[0], NOON + 60 * verdict[1], NOON + 60 * verdict[2], None)
            is_its_hour = caveat and booking.start < caveat.end - 60 <= booking.end
            yield booking._replace(caveats=(caveat,) if is_its_hour else None)

    as_stored, verdict = Books.bookings, (Cause.RESET, 70, 71)
    monkeypatch.setattr(Books, "bookings", with_verdict)
    running = site(wire(make_meter("us800", NOON)), us800(1))
    running.live(4)
    running.step(days_later * DAY)
    for verdict in verdicts:  # noqa: B007  The bookings read it.
        running.bookkeeper.changed.emit(("m", 1), -FOREVER)
        running.step(60)
    is_still_logged = not days_later or verdicts[0] not in (None, (Cause.RESET, 10, 11))  # Sheets read the books too.
    assert (told(site), stored(running)) == ([("reset", 70, 71)], left if is_still_logged else [])
