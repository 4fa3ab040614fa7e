"""Each channel's volume today and this month: what is booked, and what the live counter has added since."""

from decimal import Decimal
from typing import NamedTuple

from agent.history.collect.bookkeeper import Bookkeeper, ChangeFeed
from agent.history.joining import stand_in, water_since
from agent.history.rules.booking import Booking
from agent.history.spec import channel_spec
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.observation import Observation, to_cubic_metres, to_millilitres
from agent.periods import Period
from agent.polling.meter import Meter
from agent.reports.sheet import resolution_of


class Volume(NamedTuple):
    cubic_metres: Decimal
    since: int | None  # This is set where a reading stands in for the period's start.


class _Booked(NamedTuple):
    """What the books say of one channel. `starts` and `openings` are today's and this month's."""

    starts: tuple[int, ...]
    openings: tuple[Booking | None, ...]
    first: Booking | None
    last: Booking | None


class Volumes:
    """Works out the running volumes. It reads the books again only when they change or a day begins."""

    def __init__(self, bookkeeper: Bookkeeper) -> None:
        self.changes = ChangeFeed()
        self._books = bookkeeper.books
        self._statuses = bookkeeper.statuses
        self._booked: dict[Key, _Booked] = {}

    def of(self, meter: Meter, channel: int) -> list[Volume | None]:
        """Return a channel's volume today and this month. None is a volume that is not known."""
        now = meter.clock.now()
        starts = tuple(period.start_of(now, meter.info.zone) for period in (Period.DAY, Period.MONTH))
        booked = self._look_up((meter.id, channel), starts) if self._statuses[meter.id].until is not None else None
        if booked is None or booked.last is None or booked.last.counts is None:
            return [None, None]
        known_until, running_total = _latest_total(meter, channel, booked.last, now)
        volumes: list[Volume | None] = []
        for start, opening in zip(starts, booked.openings, strict=True):
            if opening is None or known_until < start:
                volumes.append(None)
                continue
            volume = to_cubic_metres(running_total - opening.running_total).quantize(resolution_of([booked.last]))
            volumes.append(Volume(volume, since=None if opening.read_at == start else opening.read_at))
        return volumes

    def has_last_month(self, meter: Meter) -> bool:
        """Whether the meter's history began before this month, as the last call of `of` found it."""
        booked = self._booked.get((meter.id, meter.info.channels[0]))
        if booked is None or booked.first is None:
            return False
        _, month_start = booked.starts
        return booked.first.end < month_start

    def _look_up(self, key: Key, starts: tuple[int, ...]) -> _Booked | None:
        for changed in self.changes.take():
            self._booked.pop(changed, None)
        if key not in self._booked or self._booked[key].starts != starts:
            try:
                self._booked[key] = _Booked(
                    starts,
                    openings=tuple(stand_in(self._books, key, start) for start in starts),
                    first=next(self._books.bookings(key), None),
                    last=next(self._books.bookings_back(key), None),
                )
            except LedgerUnavailable:  # Live values are shown all the same.
                return None
        return self._booked[key]


def _latest_total(meter: Meter, channel: int, last: Booking, now: float) -> tuple[int, int]:
    """Return an instant and the running total then: of the live reading if it continues the `last` booking."""
    age, reading, nameplate = meter.age_of(channel), meter.last_reading(channel), meter.device.nameplate
    if age is not None and reading and nameplate and (read_at := int(now - age)) > last.read_at:
        weight = to_millilitres(reading.weight)
        live = Observation(read_at, nameplate.serial, reading.counts, flow=reading.flow, own_weight=weight)
        water = water_since(last, live, channel_spec(meter.info, channel))
        if water is not None:
            return read_at, last.running_total + water
    return last.read_at, last.running_total
