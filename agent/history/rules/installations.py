"""Finds which meters stood on a channel's pipe, and with which weight.

Live readings settle that. A new installation begins on a fact: another model, another serial number, or a run time that
cannot be the same meter's.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby, islice, pairwise

from agent.history.rules.counter import CLOCK_CORRECTION, ROUNDING
from agent.history.rules.dating import FOREVER
from agent.history.rules.points import WATCHED, ChannelSpec, Point, Stream
from agent.observation import Observation, may_be_one_meter, to_hours, wrapped
from agent.periods import HOUR, Instant

_FASTEST_CLOCK = 1.01  # a meter's against the host's
_WRONG_ZONE = 14  # hours, as a host's battery clock in local time has it
_UNKNOWN_ERROR = 27 * 24  # hours that are allowed for a host's clock that was not trusted, or was set back
# A host that boots with an old time makes a run time seem to leap. Within so many readings it may catch up.
_READINGS_TO_CATCH_UP = 48
_READINGS_TO_WEIGH = 24  # a meter's last, among which the owner may have prepared the file for the next
_WEIGHING_ERROR = 3  # Weights differ by a factor of ten, and a few samples of the flow tell no more than that.


@dataclass(slots=True)
class Installation:
    """One meter on the pipe, for a time. The ledger's cache stores the fields by name."""

    first_reading: int = FOREVER  # positions among the live readings
    last_reading: int = -FOREVER
    seen_from: Instant | None = None  # by the host's clock, trusted or not
    seen_until: Instant | None = None  # by a trusted one
    powered_from: int | None = None  # its powered time at its first reading
    serial: str | None = None
    label: str | None = None  # the model on its nameplate
    # What was configured when it last answered.
    model: str | None = None
    configured_serial: str | None = None
    weight: int | None = None
    is_one_way: bool | None = None
    has_archive: bool | None = None
    first_entry: int = FOREVER  # positions among the hourly entries
    last_entry: int = -FOREVER

    def is_configured(self, spec: ChannelSpec) -> bool:
        """Whether today's configuration may be this meter's."""
        return self.model in (None, spec.model) and may_be_one_meter(self.configured_serial, spec.serial)

    def owns(self, entry: Point) -> bool:
        """Whether the meter wrote an hourly entry while it stood here."""
        return self.first_entry <= entry.position <= self.last_entry

    def may_have_written(self, serial: str | None) -> bool:
        """Whether an entry with this serial number may be this meter's."""
        if None in (self.serial, serial):
            return self.has_archive is not False
        return self.serial == serial

    def spec(self, configured: ChannelSpec) -> ChannelSpec:
        """The channel's spec while this meter stood on it."""
        if self.weight is None:
            return configured
        return configured._replace(weight=self.weight, can_run_backwards=not self.is_one_way)


class _Visit:
    """Readings in a row with no fact between them. It is an installation, unless later readings show otherwise."""

    def __init__(
        self, position: int, reading: Observation, *, has_an_old_name: bool = False, came_after: Instant | None = None
    ) -> None:
        self.installation = Installation(first_reading=position)
        self.first = self.last = reading
        self.last_dated: Observation | None = None
        # The serial number was configured for the meter before, and the owner may yet correct it.
        self.has_an_old_name = has_an_old_name
        self._came_after = came_after  # when the meter before it was last read
        self._latest: deque[Observation] = deque(maxlen=_READINGS_TO_WEIGH)

    def add(self, position: int, reading: Observation) -> None:
        own = self.installation
        own.last_reading = position
        if reading.model is not None:
            self.has_an_old_name &= reading.configured_serial == self.first.configured_serial
            own.model, own.configured_serial = reading.model, reading.configured_serial
            own.weight, own.is_one_way = reading.configured_weight, reading.is_one_way
            own.has_archive, own.label = reading.has_archive, reading.label or own.label
        own.serial = self._serial_after(reading)
        if reading.date is None:  # It holds only the configuration.
            return
        self._latest.append(reading)
        own.powered_from = self.first.powered_time
        self.last, own.seen_from = reading, own.seen_from or reading.date
        if not reading.is_host_untrusted:
            self.last_dated, own.seen_until = reading, reading.date

    def keep_its_own_weight(self) -> None:
        """Undo a last change of the weight that was meant for the next meter, if this one's flow shows that."""
        by_weight = [list(own) for _, own in groupby(self._latest, lambda reading: reading.configured_weight)]
        if by_weight and by_weight[-1][0].configured_weight != self.installation.weight:
            by_weight.append([])
        if len(by_weight) < 2 or (before := by_weight[-2][0].configured_weight) is None:
            return
        has_counted_since = len({reading.counts for reading in by_weight[-1]}) > 1
        weight = _weight_by_the_flow(by_weight[-1 if has_counted_since else -2])
        if before / _WEIGHING_ERROR < weight < before * _WEIGHING_ERROR:
            self.installation.weight = before

    def is_another_meter(self, reading: Observation) -> bool:
        return self.is_named_otherwise(reading) or self.has_another_run_time(reading)

    def is_named_otherwise(self, reading: Observation) -> bool:
        """Whether the reading is of another model, or has another serial number."""
        own = self.installation
        if reading.model != own.model and None not in (reading.model, own.model):
            return True
        return not (self.has_an_old_name or may_be_one_meter(own.serial, self._serial_after(reading)))

    def has_another_run_time(self, reading: Observation) -> bool:
        if reading.serial is not None and reading.serial == self.last.serial and not self.is_only_zeros:
            return False  # It has told who it is.
        judges = [self.last] if reading.is_host_untrusted else self._judges_of(reading)
        is_ahead = all(has_run_ahead(judge, reading) for judge in judges)
        return is_ahead or has_run_back(self.last, reading) or _has_another_sibling(judges[0], reading)

    def _judges_of(self, reading: Observation) -> list[Observation]:
        """The last dated reading, and the last with an earlier date than this one, as the host may have been ahead."""
        dated = [own for own in reversed(self._latest) if not own.is_host_untrusted]
        if self._came_after is not None:
            dated.append(self.first._replace(date=self._came_after, is_host_untrusted=None))
        earlier = (own for own in dated if (own.date or 0) <= (reading.date or 0))
        return [self.last_dated or self.last, *islice(earlier, 1)]

    @property
    def has_run(self) -> bool:
        return self.first.run_time != self.last.run_time

    @property
    def is_only_zeros(self) -> bool:
        return self.last.counts == self.last.run_time == self.first.run_time == 0

    def _serial_after(self, reading: Observation) -> str | None:
        """The serial number that the meter tells, or else one that was newly configured, or else the known one."""
        own = self.installation
        is_news = own.serial is None or reading.configured_serial != self.last.configured_serial
        return reading.serial or (is_news and reading.configured_serial) or own.serial


def _weight_by_the_flow(readings: Iterable[Observation]) -> float:
    """The millilitres in a count, as the live flows suggest it. It is 0 if no steady flow was watched."""
    counts = millilitres = 0.0
    for earlier, later in pairwise(readings):
        hours = to_hours((later.run_time or 0) - (earlier.run_time or 0))
        low, high = sorted((abs(earlier.flow or 0), abs(later.flow or 0)))
        if later.continuity == WATCHED and hours < 2 and high <= _WEIGHING_ERROR * low:
            counts += abs(wrapped((later.counts or 0) - (earlier.counts or 0)))
            millilitres += (low + high) / 2 * hours * 1e6
    return counts and millilitres / counts


def has_run_back(earlier: Observation, later: Observation) -> bool:
    """Whether the run time has fallen between two live readings."""
    if earlier.run_time is None or later.run_time is None:
        return False
    return to_hours(later.run_time - earlier.run_time) < -ROUNDING


def has_run_ahead(earlier: Observation, later: Observation) -> bool:
    """Whether the run time has grown by more than the time between two live readings allows."""
    if earlier.run_time is None or later.run_time is None:
        return False
    elapsed = ((later.date or 0) - (earlier.date or 0)) / HOUR
    if later.is_host_untrusted:
        error: float = _WRONG_ZONE  # A greater leap is taken back if the clock catches up.
    elif earlier.is_host_untrusted or elapsed < 0:
        error = _UNKNOWN_ERROR
    else:
        error = CLOCK_CORRECTION if later.is_host_steady else _WRONG_ZONE
    most = _FASTEST_CLOCK * max(elapsed, 0) + error
    return to_hours(later.run_time - earlier.run_time) > most


def _has_another_sibling(earlier: Observation, later: Observation) -> bool:
    """Whether another channel's run time can neither have gone on, nor have been reset, between two live readings."""
    if earlier.sibling != later.sibling or not earlier.sibling_run_time or later.continuity == WATCHED:
        return False
    before, now = (own._replace(run_time=own.sibling_run_time) for own in (earlier, later))
    return has_run_ahead(before._replace(run_time=0) if has_run_back(before, now) else before, now)


class Visits:
    """Cuts a channel's live readings into installations, as they pass through."""

    def __init__(self) -> None:
        self._visits: list[_Visit] = []
        self._first_configured: Observation | None = None

    def passing(self, readings: Stream) -> Stream:
        for position, reading in readings:
            if self._first_configured is None and reading.model is not None:
                self._first_configured = reading
            if reading.date is not None or reading.model is not None:  # A salvaged ledger has places with neither.
                _visit_for(self._visits, position, reading).add(position, reading)
            yield position, reading

    def installations(self, spec: ChannelSpec) -> list[Installation]:
        """The installations so far, each with the weight that is to apply to it."""
        if not self._visits:
            return []
        for visit in self._visits[:-1]:
            visit.keep_its_own_weight()
        installations = [visit.installation for visit in self._visits]
        for own in installations:
            if own.weight is None and (first := self._first_configured):  # Older ledgers kept no configuration.
                own.weight, own.is_one_way = first.configured_weight, first.is_one_way
        present = installations[-1]
        present.last_reading = FOREVER
        if present.is_configured(spec):
            present.weight, present.is_one_way = spec.weight, not spec.can_run_backwards
            present.serial = present.serial or spec.serial
        return installations


def from_readings(readings: Stream, spec: ChannelSpec) -> list[Installation]:
    visits = Visits()
    for _ in visits.passing(readings):
        pass
    return visits.installations(spec)


def _visit_for(visits: list[_Visit], position: int, reading: Observation) -> _Visit:
    """Find or begin the visit that a reading belongs to. One that the reading shows to be none is taken back."""
    count = len(visits)
    while len(visits) > 1 and _goes_on(visits[-2], visits[-1], position, reading):
        visits.pop()
    if len(visits) < count:
        return visits[-1]
    if not visits:
        visits.append(_Visit(position, reading))
    elif (latest := visits[-1]).is_named_otherwise(reading) or latest.has_another_run_time(reading):
        if latest.is_only_zeros and not latest.is_named_otherwise(reading):
            visits.pop()  # They were no new meter's first reading, but sent in place of data.
        is_old_name = bool(visits) and reading.configured_serial == visits[-1].last.configured_serial
        has_an_old_name, came_after = is_old_name and reading.serial is None, latest.installation.seen_until
        visits.append(_Visit(position, reading, has_an_old_name=has_an_old_name, came_after=came_after))
    return visits[-1]


def _goes_on(earlier: _Visit, latest: _Visit, position: int, reading: Observation) -> bool:
    """Whether a reading continues the earlier visit, so that the latest was a wrong reading or a wrong host's clock."""
    if reading.run_time is None:
        return False
    if latest.has_run and latest.last_dated and position > latest.installation.first_reading + _READINGS_TO_CATCH_UP:
        return False
    if earlier.is_named_otherwise(latest.first) or earlier.is_another_meter(reading):
        return False
    if not latest.has_run and latest.has_another_run_time(reading):
        return True
    had_leapt = not (has_run_back(earlier.last, latest.first) or latest.first.is_host_steady)
    may_have_caught_up = reading.is_host_steady is False or bool(latest.first.is_host_untrusted)
    return had_leapt and may_have_caught_up and not (reading.is_host_untrusted or latest.is_another_meter(reading))
