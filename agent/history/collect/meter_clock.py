"""Compares a meter's clock with the host's: as evidence on its entries, and as a warning."""

from agent.history.rules.counter import ROUNDING
from agent.history.rules.dating import MISDATING, clock_error
from agent.history.rules.points import Point
from agent.history.status import HistoryStatus
from agent.language import Text
from agent.meters.driver import Ability
from agent.meters.entries import Entries
from agent.meters.info import MeterInfo
from agent.observation import Observation, hours_gained
from agent.periods import DAY, HOUR, nearest_instant, to_seconds

_WORRYING_LAG = 2 * HOUR + MISDATING


def witnessed(observation: Observation, archive: Entries, now: int, last_look: int | None) -> Observation:
    """Add to an entry when it was written, by the host's clock. That showed `now` as the archive was opened."""
    if observation.is_blank:  # It may be asked for again, and then give an entry that was written later.
        return observation
    if observation.powered_time is None or archive.powered_time is None:
        return observation._replace(written_after=last_look, written_by=now) if observation.is_newest else observation
    age = to_seconds(archive.now) - (observation.date or 0)
    if abs(hours_gained(archive.powered_time - observation.powered_time, age)) > ROUNDING:
        return observation  # The power has failed since, or the clock was set.
    return observation._replace(written_after=now - age - 60, written_by=now - age)  # The meter shows no seconds.


def clock_amount(seconds: int) -> Text:
    """Word a clock's error in hours or days, without its sign."""
    if abs(seconds) >= 2 * DAY:
        return Text("duration.days", days=round(abs(seconds) / DAY))
    hours = round(abs(seconds) / HOUR, 1)
    return Text("duration.hours", hours=int(hours) if hours.is_integer() else hours)


def warn_of_clock(
    meter: MeterInfo,
    status: HistoryStatus,
    archive: Entries,
    newest: Point | None,
    now: int | None,
    *,
    should_have_written: bool,
) -> None:
    """Set or end the warnings of a wrong clock and a stale archive. `now` is None while the host is not trusted.

    A meter that was off at the last turns of the hour has no entries for them, which says nothing of its clock.
    """
    misdating = lag = None
    if now is not None:
        ahead: int | None
        if meter.has(Ability.CLOCK):
            ahead = nearest_instant(archive.now, meter.zone, now) - now
            cure = Text("warning.set_by_command", meter=meter.id)
        elif unset := archive.unset_clock():
            ahead, cure = nearest_instant(unset, meter.zone, now) - now, Text("warning.set_on_keypad")
        else:
            ahead, cure = clock_error(newest) if newest else None, Text("warning.set_on_keypad")
        status.clock_error = 0 if ahead and abs(ahead) < MISDATING else ahead
        if ahead and status.clock_error:
            key = "warning.clock_ahead" if ahead > 0 else "warning.clock_behind"
            misdating = Text(key, amount=clock_amount(ahead), zone=str(meter.zone), cure=cure)
        elif should_have_written and newest is not None and now - newest.at >= _WORRYING_LAG:
            lag = Text("warning.stale_archive")
    status.troubles.set("misdating", misdating)
    status.troubles.set("history", lag)
