"""Sets a meter's clock against the host's: as evidence on its entries, and as a warning."""

from agent.meters.driver import Ability
from agent.meters.entries import Entries
from agent.observation import TICKS_IN_AN_HOUR, Observation
from agent.periods import DAY, HOUR, nearest_instant, to_seconds
from agent.polling.meter import Meter
from agent.reconciler.counter import ROUNDING
from agent.reconciler.dating import MISDATING, clock_error
from agent.reconciler.points import Point

_WORRYING_LAG = 2 * HOUR + MISDATING


def witnessed(said: Observation, archive: Entries, now: int, last_look: int | None) -> Observation:
    """Adds when the entry was written by the host's clock, which showed `now` as the archive was opened."""
    if said.powered_time is None or archive.powered_time is None:
        return said._replace(written_after=last_look, written_by=now) if said.is_newest else said
    age = to_seconds(archive.now) - (said.date or 0)
    if abs((archive.powered_time - said.powered_time) / TICKS_IN_AN_HOUR - age / HOUR) > ROUNDING:
        return said  # the power failed since, or the clock was set
    return said._replace(written_after=now - age - 60, written_by=now - age)  # the meter shows no seconds


def warn_of_its_clock(meter: Meter, archive: Entries, newest: Point | None, now: int | None) -> None:
    """`now` is None while the host's clock is not trusted."""
    misdating = lag = None
    if now is not None:
        if Ability.CLOCK in meter.driver.abilities:
            ahead = nearest_instant(archive.now, meter.zone, now) - now
            cure = f"run `flowmeter2mqtt clock {meter.id} --set --force`"
        else:
            ahead, cure = (newest and clock_error(newest)) or 0, "set the clock on its keypad"
        if abs(ahead) >= MISDATING:
            amount = f"{abs(ahead) / DAY:.0f} days" if abs(ahead) >= 2 * DAY else f"{round(abs(ahead) / HOUR, 1):g} h"
            misdating = (
                f"its clock is {amount} {'ahead of' if ahead > 0 else 'behind'} the host's, which misdates its "
                f"history. Check that its time zone is {meter.zone}. If so, {cure}"
            )
        elif newest is not None and now - newest.at >= _WORRYING_LAG:
            lag = "its archive has no recent hours. Check that it is metering, and its clock and time zone"
    before = meter.state()["warning"]
    meter.warn("misdating", misdating)
    meter.warn("history", lag)
    if meter.state()["warning"] != before:
        meter.state_changed()
