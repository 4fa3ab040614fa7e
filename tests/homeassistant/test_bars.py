"""Home Assistant's bars equal the bookings, through notes, swaps and an upgrade."""

import shutil

import pytest

from agent.note import Note
from agent.periods import DAY, HOUR
from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.released import plant as released
from tests.released.in_memory import wired_plant
from tests.support.clocks import MovableClock, instant
from tests.support.configs import echo, us800, us800_4
from tests.support.site import WITH_HOME_ASSISTANT, Site

NOON = instant("2026-06-15T12:00Z")
M3 = 10**6


def water_in_home_assistant(running):
    return {end: bar for end, bar in running.consumers.home.bars().items() if bar}


def water_in_the_books(running):
    return {booking.end: booking.water / M3 for booking in running.bookings() if booking.water}


def set_notes(running, *notes):
    """Take each note's first and last hour from noon, and its m³."""
    running.meter.info.notes[:] = [Note(NOON + a * HOUR, NOON + b * HOUR, volume=m3 * M3) for a, b, m3 in notes]
    running.bookkeeper.note_observations("m")
    running.work()


def compare_everything_again(running):
    """Let the connection drop, and check that the next one finds nothing to import."""
    home = running.consumers.home
    imported = home.imported
    for home.is_up in (False, True):
        running.run_for(25)
    assert home.imported == imported


@pytest.mark.parametrize(
    "note",
    [
        pytest.param((-10, -4, 60), id="among the readings"),
        pytest.param((-10, -4, 0), id="of no water"),
        pytest.param((-40, -30, 60), id="before the first reading"),
        pytest.param((-40, -30, 0), id="of no water, before the first reading"),
        pytest.param((-28, -20, 80), id="across the first reading"),
        pytest.param((-24, -20, 80), id="from the first reading"),
    ],
)
def test_a_note_shows_in_the_bars_and_taking_it_out_restores_them(wire, site, note):
    running = site(wire(SimulatedUs8004(pipes=[Pipe(6.6, 3)], clock=MovableClock(NOON + 10))), us800_4(), days=1)
    before, (start, end, volume) = water_in_home_assistant(running), note
    set_notes(running, note)
    noted = water_in_home_assistant(running)
    assert noted == water_in_the_books(running)
    assert sum(bar for at, bar in noted.items() if start < (at - NOON) / HOUR <= end) == pytest.approx(volume)
    compare_everything_again(running)
    set_notes(running)
    assert water_in_home_assistant(running) == before == water_in_the_books(running)
    compare_everything_again(running)


def test_a_note_in_a_gap_and_on_a_meter_that_has_fallen_silent(wire, site):
    meter = SimulatedUs800(address=1, pipes=[Pipe(6.6, 3)], clock=MovableClock(NOON + 10))
    running = site(wire(meter), us800(1))
    for meter.is_dead in (False, True, False, True):
        running.live(4)
    before = water_in_home_assistant(running)
    set_notes(running, (5, 7, 2), (13, 15, 4))
    assert water_in_home_assistant(running) == water_in_the_books(running)
    assert [water_in_home_assistant(running)[NOON + hour * HOUR] for hour in (6, 7, 14, 15)] == [1, 1, 2, 2]
    compare_everything_again(running)
    set_notes(running)
    assert water_in_home_assistant(running) == before


def test_a_note_on_a_meter_that_has_never_answered(wire, site):
    meter = SimulatedUs800(address=1, pipes=[Pipe(6.6)], clock=MovableClock(NOON + 10), is_dead=True)
    running = site(wire(meter), us800(1))
    set_notes(running, (-5, -3, 2))
    assert water_in_home_assistant(running) == water_in_the_books(running)
    set_notes(running)
    assert water_in_home_assistant(running) == {}


@pytest.mark.parametrize("note", [(-9, -5, 4), (1, 2, 4), (4, 6, 4), (5, 10, 5), (2, 10, 8)])
def test_a_note_destroys_no_bar_of_a_lost_ledger(wire, site, tmp_path, note):
    """Home Assistant alone has the first three hours. The new ledger begins five hours after them."""
    line = wire(meter := SimulatedUs800(address=1, pipes=[Pipe(6.6, 3)], clock=MovableClock(NOON + 10)))
    running = site(line, us800(1))
    running.live(3)
    running.stop()
    of_the_lost_ledger = water_in_home_assistant(running)
    shutil.rmtree(tmp_path / "state")
    meter.clock.advance(5 * HOUR)
    running = site(line, us800(1))
    running.live(3)
    before = water_in_home_assistant(running)
    set_notes(running, note)
    booked = {end: bar for end, bar in water_in_the_books(running).items() if end > NOON + 3 * HOUR}
    assert water_in_home_assistant(running).items() >= (of_the_lost_ledger | booked).items()
    compare_everything_again(running)
    set_notes(running)
    assert water_in_home_assistant(running) == before


def test_a_changed_note_asks_only_about_the_hours_from_its_start(wire, site, monkeypatch):
    running = site(wire(SimulatedUs8004(pipes=[Pipe(6.6, 3)], clock=MovableClock(NOON + 10))), us800_4(), days=30)
    home, asked_from = running.consumers.home, []

    def call(command, call=home.call, **arguments):
        if "start_time" in arguments:
            asked_from.append(instant(arguments["start_time"]))
        return call(command, **arguments)

    monkeypatch.setattr(home, "call", call)
    for notes in ([(-48, -40, 8)], [(-48, -40, 16)], []):
        imported = home.imported
        set_notes(running, *notes)
        assert water_in_home_assistant(running) == water_in_the_books(running)
        assert home.imported - imported == 48
    assert min(asked_from) > NOON - 3 * DAY


def test_a_level_meter_between_two_flow_meters_of_other_weights_adds_no_water(wire, site):
    clock = MovableClock(NOON + 10)
    flow_meter = SimulatedUs8004(pipes=[Pipe(6.6, 3)], serial=1, clock=clock)
    running = site(wire(flow_meter), us800_4())
    running.live(3)
    running = site(wire(SimulatedEcho(pipes=[Pipe(50)], is_level_meter=True, clock=clock)), echo())
    running.live(3)
    assert running.bookings()[-1].is_level
    assert (before := water_in_home_assistant(running)) == water_in_the_books(running)
    assert sum(before.values()) == pytest.approx(26.2, abs=0.1)
    running.consumers.home.hours.clear()
    running = site(wire(SimulatedEcho(pipes=[Pipe(50)], is_level_meter=True, clock=clock)), echo())
    assert water_in_home_assistant(running) == before
    running = site(wire(SimulatedUs8004(pipes=[Pipe(2)], serial=2, clock=clock)), us800_4(weight=0.01))
    running.live(3)
    assert water_in_home_assistant(running) == water_in_the_books(running)
    assert running.consumers.home.total() == pytest.approx(sum(before.values()) + 60, abs=0.2)


def test_a_level_meter_has_no_statistic_until_a_flow_meter_takes_its_place(wire, site):
    clock = MovableClock(NOON + 10)
    running = site(wire(SimulatedEcho(pipes=[Pipe(50)], is_level_meter=True, clock=clock)), echo(), days=1)
    running.live(2)
    assert running.consumers.home.ids() == set()
    running = site(wire(SimulatedUs8004(pipes=[Pipe(2)], clock=clock)), us800_4())
    running.live(3)
    assert water_in_home_assistant(running) == water_in_the_books(running)
    assert running.consumers.home.total() == pytest.approx(6, abs=0.02)


def test_the_sums_go_on_with_no_jump_after_an_upgrade_from_format_3(stack, tmp_path):
    """These are the counter and the sum that the sample's release gave to Home Assistant for its last hour."""
    last_rows = {
        "well_1": (706420.632, 17523.654),
        "well_2": (838.659, 4382.131),
        "heating_1": (294364.185, 3737.044),
        "boiler_1": (117746.926, 1495.523),
        "sewer_1": (20592.1, 72944.7),
        "storm_1": (1177370.47, 29202.85),
    }
    released.copy_sample(3, tmp_path)
    _, settings, open_port = wired_plant(tmp_path, dict.fromkeys(released.METERS), **WITH_HOME_ASSISTANT)
    running = stack.enter_context(Site(settings, MovableClock(released.at("04-01 03:20")), open_port))
    running.run_for(30)
    home, last_hour = running.consumers.home, released.at("04-01 02:00")
    assert {name.partition(":")[2]: home.rows(name)[last_hour] for name in home.ids()} == last_rows
