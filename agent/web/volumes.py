"""Each channel's volume today and this month: a statement's figures, up to the live counter."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

from agent.history.collect.bookkeeper import Bookkeeper, ChangeFeed
from agent.history.rules.booking import Booking
from agent.history.rules.counter import leads_to
from agent.history.rules.points import ChannelSpec, to_point
from agent.history.spec import channel_spec
from agent.history.statement import Figure, Quality, Statement
from agent.history.store.database import LedgerUnavailable
from agent.history.store.ledger import Key
from agent.language import Text
from agent.meters.values import TICK
from agent.observation import Observation, Source, to_millilitres
from agent.periods import Instant, Period, to_instant, to_stamp
from agent.polling.meter import Meter
from agent.web.marks import marks_of, volume_of


class Volume(NamedTuple):
    """A running volume as a card shows it. None is a volume that is not known."""

    cubic_metres: Decimal | None = None
    marks: Sequence[str] = ()


class _Question(NamedTuple):
    """All that a channel's figures depend on, beside its bookings."""

    today: tuple[Instant, Instant]
    this_month: tuple[Instant, Instant]
    has_all_the_past: bool
    awaits_archive: bool


class _Booked(NamedTuple):
    """What is kept of one channel's statement. Its bookings are not, as 64 channels' would fill the memory."""

    question: _Question
    today: Figure
    this_month: Figure
    resolution: Decimal
    has_last_month: bool


class _Polled(NamedTuple):
    """A channel's last reading, and the first one since its counter last jumped."""

    reading: Observation
    after_the_jump: Observation | None

    def continues(self, last: Booking | None) -> bool:
        """Whether no jump lies between a booking and the reading. From an hour back, it could pass for water."""
        jump = self.after_the_jump
        return jump is None or last is None or last.read_at >= (jump.date or 0) or last.counts == jump.counts


class Volumes:
    """Gives the running volumes. It reads the books again only when they change or a day begins."""

    def __init__(self, bookkeeper: Bookkeeper, meters: Iterable[Meter]) -> None:
        self.changes = ChangeFeed()
        self._books = bookkeeper.books
        self._statuses = bookkeeper.statuses
        self._booked: dict[Key, _Booked] = {}
        self._polled: dict[Key, _Polled] = {}
        for meter in meters:
            meter.state_changed.connect(self._note_poll)

    def of(self, meter: Meter, channel: int, *, is_live: bool) -> list[Volume]:
        """Return a channel's volume today and this month. `is_live` says whether its last reading is a fresh one."""
        if (booked := self._look_up(meter, channel)) is None:
            return [Volume(marks=[Text("web.fetching")] if self._statuses[meter.id].awaits_archive else ())] * 2
        figures = [booked.today, booked.this_month]
        polled = self._polled.get((meter.id, channel))
        if is_live and polled and polled.continues(booked.today.closing):
            figures = [_up_to(figure, polled.reading, channel_spec(meter.info, channel)) for figure in figures]
        return [_volume(figure, booked.resolution, meter) for figure in figures]

    def has_last_month(self, meter: Meter) -> bool:
        """Whether any channel's history began before this month."""
        all_booked = (self._look_up(meter, channel) for channel in meter.info.channels)
        return any(booked.has_last_month for booked in all_booked if booked)

    def _note_poll(self, meter: Meter) -> None:
        for channel in meter.info.channels:
            if reading := _live_observation(meter, channel):
                earlier, jump = self._polled.get((meter.id, channel), (reading, None))
                if earlier.counts != reading.counts and _has_jumped(
                    earlier, reading, channel_spec(meter.info, channel)
                ):
                    jump = reading
                self._polled[meter.id, channel] = _Polled(reading, jump)

    def _look_up(self, meter: Meter, channel: int) -> _Booked | None:
        key, status = (meter.id, channel), self._statuses[meter.id]
        if status.until is None:  # The books may still be those of another weight or zone.
            return None
        for changed in self.changes.take():
            self._booked.pop(changed, None)
        today, this_month = _running(Period.DAY, meter), _running(Period.MONTH, meter)
        question = _Question(today, this_month, status.has_all_the_past, status.awaits_archive)
        if key not in self._booked or self._booked[key].question != question:
            try:
                self._booked[key] = self._read(key, question)
            except LedgerUnavailable:  # Live values are shown all the same.
                return None
        return self._booked[key]

    def _read(self, key: Key, question: _Question) -> _Booked:
        (meter_id, _), (start, end) = key, question.this_month
        month = Statement.read(self._books, key, None, start, end, self._statuses[meter_id])
        has_last_month = next(self._books.bookings_back(key, start - 1), None) is not None
        return _Booked(question, next(month.rows(question.today)), month.total, month.resolution, has_last_month)


def _running(period: Period, meter: Meter) -> tuple[Instant, Instant]:
    """The start and the end of the day or month that is under way."""
    zone = meter.info.zone
    first = period.floor(to_stamp(meter.clock.now(), zone))
    return to_instant(first, zone), to_instant(period.shift(first, 1), zone)


def _up_to(booked: Figure, live: Observation, spec: ChannelSpec) -> Figure:
    """A copy of the figure that reaches up to a live reading, as far as that continues its last booking."""
    if (last := booked.closing) is None:
        return booked
    figure = replace(booked, is_live=True)
    if (live.date or 0) < last.read_at:  # The books are ahead of the polls.
        return figure
    _, *rest = Statement([last], booked.start, booked.end).up_to(live, spec).bookings
    for booking in rest:
        figure.add(booking)
    return figure if rest else booked


def _volume(figure: Figure, resolution: Decimal, meter: Meter) -> Volume:
    """Format a figure. One whose ends are still being fetched may hold weeks of water, so it gets no number."""
    if figure.quality is Quality.FETCHING and (figure.since or figure.until):
        return Volume(marks=[Text("web.fetching")])
    return Volume(volume_of(figure.water, resolution), list(marks_of(figure, resolution, meter.info.zone)))


def _has_jumped(earlier: Observation, later: Observation, spec: ChannelSpec) -> bool:
    return not leads_to(to_point(earlier, Source.LIVE, 0, spec), to_point(later, Source.LIVE, 0, spec))


def _live_observation(meter: Meter, channel: int) -> Observation | None:
    """The channel's last reading, with all that tells one meter's counter from another's."""
    with meter.lock:
        reading, age, nameplate = meter.last_reading(channel), meter.age_of(channel), meter.device.nameplate
        powered_time = meter.powered_time_with(channel)
    if reading is None or age is None:
        return None
    return Observation(
        int(meter.clock.now() - age),
        nameplate.serial if nameplate else None,
        reading.counts,
        run_time=None if reading.run_time is None else int(reading.run_time / TICK),
        powered_time=None if powered_time is None else int(powered_time / TICK),
        flow=reading.flow,
        own_weight=None if meter.driver.needs_volume_weight else to_millilitres(reading.weight),
        max_flow=meter.device.limits.get("max_flow"),
    )
