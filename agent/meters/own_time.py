"""What time a meter thinks it is, even one whose clock cannot be read."""

from datetime import datetime, timedelta
from typing import NamedTuple

from agent.meters.driver import Ability, Driver
from agent.periods import HOUR, Period
from agent.protocols.exchange import Link


class Drift(NamedTuple):
    seconds: float  # ahead of the time that it was compared with
    is_exact: bool  # or else it is in whole hours, and too low if the meter has not been metering


def measure_drift(driver: Driver, link: Link, now: datetime) -> Drift | None:
    if Ability.CLOCK in driver.abilities:
        shown = driver.read_clock(link)
        return None if shown is None else Drift((shown - now).total_seconds(), is_exact=True)
    if Ability.ARCHIVE not in driver.abilities:
        return None
    # An archive with no entry takes the time that it is given for its newest.
    newest = driver.open_entries(link, datetime.min).latest(Period.HOUR)
    hours = (newest - Period.HOUR.floor(now)) / timedelta(hours=1)
    return None if newest == datetime.min else Drift(hours * HOUR, is_exact=False)
