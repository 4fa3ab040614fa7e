"""Points: observations with the zone and the weight applied, which is how the rules see them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

from agent.note import Note
from agent.observation import Continuity, Observation, Source, to_hours, wrapped
from agent.periods import DAY, HOUR, Instant, from_seconds, is_repeated, steady_offset, to_instant

# Observations of one source, each with its position in the order of writing.
Stream = Iterable[tuple[int, Observation]]

# Python looks an enum's member up slowly, and these serve for every point.
LIVE, HOURLY = Source.LIVE, Source.HOURLY
WATCHED, LUMPED, RESTARTED = Continuity


class ChannelSpec(NamedTuple):
    """All that the reconciler knows of a channel beside its observations: what is configured now."""

    zone: tzinfo
    weight: int  # millilitres in a count, unless the meter tells its own
    can_run_backwards: bool
    has_archive: bool
    model: str | None = None
    serial: str | None = None
    notes: tuple[Note, ...] = ()  # those that change figures, oldest first

    def with_configuration(self, observation: Observation) -> Observation:
        """Add to an observation what is configured now, so that the ledger remembers it."""
        return observation._replace(
            model=self.model,
            configured_serial=self.serial,
            configured_weight=self.weight,
            is_one_way=not self.can_run_backwards,
            has_archive=self.has_archive,
        )


class Archive(NamedTuple):
    """The entries that one meter has given in a row, in one stay on the pipe."""

    number: int  # in the order of fetching
    serial: str | None
    returns: int  # how often that meter had come back by then


_FIRST_ARCHIVE = Archive(0, None, 0)


@dataclass(slots=True)
class Point:
    """An observation with its instant and its weight. The rules may move its date, or take it away."""

    observation: Observation
    source: Source
    position: int
    at: Instant
    weight: int
    can_run_backwards: bool
    # A point with no date still shows where the counter went. Its `at` only keeps it in order.
    is_dated: bool = True
    # The position of its meter's newest entry when that meter was first asked. None until then.
    first_sight: int | None = None
    # Counts an hour on the way here, and on the way on.
    pace_before: float = 0.0
    pace_after: float = 0.0
    plain_before: int = 0  # how many plain observations were left out just before it
    step: int | None = None  # the water since the observation before, in counts, once that has been worked out
    archive: Archive = _FIRST_ARCHIVE
    installation: int = 0  # its place in the channel's row of meters
    silence: int | None = None  # the position of the reading after which its meter ran unheard up to here
    unbroken_until: Instant | None = None  # of a reading: when the last was taken that goes on from it


def to_points(stream: Stream, source: Source, spec: ChannelSpec) -> Iterator[Point]:
    """Make points of a stream's observations, without the blank ones, and relate each to the one before."""
    previous: Point | None = None
    first_sight: int | None = None  # The entry there may be blank.
    relate = _relate_readings if source is Source.LIVE else _relate_entries
    expected: int | None = None
    for position, observation in stream:
        left_out, expected = 0 if expected is None else position - expected, position + 1
        if first_sight is None and observation.is_newest:
            first_sight = position
        if observation.is_blank:
            continue
        point = to_point(observation, source, position, spec)
        point.first_sight, point.plain_before = first_sight, left_out
        if previous is not None:
            relate(previous, point, spec.zone)
            yield previous
        previous = point
    if previous is not None:
        yield previous


def to_point(observation: Observation, source: Source, position: int, spec: ChannelSpec) -> Point:
    date, weight = observation.date or 0, observation.own_weight or spec.weight
    if source is LIVE:
        point = Point(
            observation, source, position, date, weight, spec.can_run_backwards, not observation.is_host_untrusted
        )
        point.pace_before = point.pace_after = (observation.flow or 0.0) * 1e6 / weight
        return point
    if (offset := steady_offset(date // DAY, spec.zone)) is not None:
        return Point(observation, source, position, date - offset, weight, spec.can_run_backwards)
    stamp = from_seconds(date)
    is_dated = source.period.occurs(stamp, spec.zone)
    return Point(observation, source, position, to_instant(stamp, spec.zone), weight, spec.can_run_backwards, is_dated)


def _relate_readings(earlier: Point, later: Point, zone: tzinfo) -> None:
    """Take the counter's change for water if the agent followed it all the way."""
    if later.observation.continuity == WATCHED and is_next(earlier, later) and earlier.weight == later.weight:
        later.step = counts_moved(earlier, later)


def _relate_entries(earlier: Point, later: Point, zone: tzinfo) -> None:
    """Date the second entry of a repeated hour, and set the pace between two entries."""
    before, now = earlier.observation, later.observation
    if before.date == now.date and is_repeated(stamp := from_seconds(now.date or 0), zone):
        later.at = to_instant(stamp.replace(fold=1), zone)  # The meter's clock followed daylight saving.
    if later.plain_before:
        later.step = counts_moved(earlier, later)
    set_pace(earlier, later)


def is_next(earlier: Point, later: Point) -> bool:
    return earlier.position + 1 + later.plain_before == later.position and earlier.source is later.source


def set_pace(earlier: Point, later: Point) -> None:
    """Set the pace between neighbouring entries. The powered time outranks the stamps, as a clock may have been set."""
    hours = (later.at - earlier.at) / HOUR
    if (ran := hours_run(earlier, later)) is not None and ran > 0:
        hours = min(hours, ran)
    earlier.pace_after = later.pace_before = counts_moved(earlier, later) / max(1.0, hours)


def hours_run(earlier: Point, later: Point) -> float | None:
    """The hours between two points by the meter's own count of time, which no setting of a clock disturbs."""
    before, now = earlier.observation, later.observation
    if earlier.source is LIVE is later.source and before.run_time is not None and now.run_time is not None:
        return to_hours(now.run_time - before.run_time)
    if before.powered_time is not None and now.powered_time is not None:
        return to_hours(now.powered_time - before.powered_time)
    return None


def counts_moved(earlier: Point, later: Point) -> int:
    """The counts by which the counter changed, be that water or not."""
    before, now = earlier.observation.counts, later.observation.counts
    return 0 if before is None or now is None else wrapped(now - before)
