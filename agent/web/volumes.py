"""Each channel's water today and this month: what is booked, and what the live counter has added since."""

from decimal import Decimal
from typing import NamedTuple

from agent.history.bookkeeper import Bookkeeper
from agent.history.database import LedgerUnavailable
from agent.history.ledger import Key
from agent.history.statement import stand_in, water_since
from agent.observation import Observation, to_cubic_metres, to_millilitres
from agent.periods import Period, to_instant, to_stamp
from agent.polling.meter import Meter
from agent.reconciler.booking import Booking
from agent.reports.sheet import one_count


class Volume(NamedTuple):
    cubic_metres: Decimal
    since: int | None  # where that is not the period's start, for lack of a reading there


class _Booked(NamedTuple):
    starts: tuple[int, ...]
    openings: tuple[Booking | None, ...]
    first: Booking | None
    last: Booking | None


class Volumes:
    def __init__(self, bookkeeper: Bookkeeper) -> None:
        self._books = bookkeeper.books
        self._news = bookkeeper.subscribe()
        self._booked: dict[Key, _Booked] = {}

    def of(self, meter: Meter, channel: int) -> list[Volume | None]:
        """Today's and this month's."""
        now, key = meter.clock.now(), (meter.id, channel)
        starts = tuple(to_instant(p.floor(to_stamp(now, meter.zone)), meter.zone) for p in (Period.DAY, Period.MONTH))
        booked = self._look_up(key, starts) if meter.history_until is not None else None
        if booked is None or booked.last is None or booked.last.counts is None:
            return [None, None]
        last, live = booked.last, None
        age, reading, nameplate = meter.age_of(channel), meter.last_reading(channel), meter.details.nameplate
        if age is not None and reading and nameplate and (read_at := int(now - age)) > last.read_at:
            weight = to_millilitres(reading.weight)
            said = Observation(read_at, nameplate.serial, reading.counts, flow=reading.flow, own_weight=weight)
            live = water_since(last, said, meter.terms(channel))
        until, water = last.read_at if live is None else read_at, last.running_total + (live or 0)
        return [
            Volume(
                to_cubic_metres(water - opening.running_total).quantize(one_count([last])),
                None if opening.read_at == start else opening.read_at,
            )
            if opening and until >= start
            else None
            for start, opening in zip(starts, booked.openings, strict=True)
        ]

    def reach_last_month(self, meter: Meter) -> bool:
        """After `of`."""
        booked = self._booked.get((meter.id, meter.driver.channels[0]))
        return booked is not None and booked.first is not None and booked.first.end < booked.starts[-1]

    def _look_up(self, key: Key, starts: tuple[int, ...]) -> _Booked | None:
        for changed in self._news.take():
            self._booked.pop(changed, None)
        if key not in self._booked or self._booked[key].starts != starts:
            try:
                openings = tuple(stand_in(self._books, key, start) for start in starts)
                ends = (
                    next(bookings, None) for bookings in (self._books.bookings(key), self._books.bookings_back(key))
                )
                self._booked[key] = _Booked(starts, openings, *ends)
            except LedgerUnavailable:  # live values are shown all the same
                return None
        return self._booked[key]
