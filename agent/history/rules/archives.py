"""Finds which installation each archive entry belongs to, and which entries were written on another pipe."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from agent.history.rules.dating import FOREVER, Stretch
from agent.history.rules.installations import Installation
from agent.history.rules.points import Archive, ChannelSpec, Point, Stream, to_point
from agent.observation import Observation, Source
from agent.periods import Instant


class _Absence(NamedTuple):
    """A time for which another meter stood in."""

    start: Instant
    first_reading_after: int

    def precedes(self, entry: Observation, spec: ChannelSpec) -> bool:
        """Whether an entry was fetched after the return. Older ledgers do not say, so there its date must do."""
        if entry.after_reading is None:
            return self.start <= to_point(entry, Source.HOURLY, 0, spec).at
        return self.first_reading_after <= entry.after_reading


def by_archive(
    entries: Stream, installations: Sequence[Installation], spec: ChannelSpec
) -> Iterator[tuple[Archive, Stream]]:
    """Cut a stream of entries where another meter's begin, or those that a meter gave after it had been away."""
    absences: dict[str | None, list[_Absence]] = defaultdict(list)  # of the meters that came back
    for number, (own, successor) in enumerate(pairwise(installations), 1):
        if back := next((later for later in installations[number:] if own.serial and later.serial == own.serial), None):
            absences[own.serial].append(_Absence(successor.seen_from or FOREVER, back.first_reading))
    returns: dict[str | None, int] = {}
    archive = Archive(0, None, 0)

    def archive_of(slot: tuple[int, Observation]) -> int:
        nonlocal archive
        serial = slot[1].serial
        if serial is None or (serial == archive.serial and serial not in absences):
            return archive.number
        count = archive.returns if serial == archive.serial else returns.get(serial, -1) + 1
        count = returns[serial] = max(count, sum(own.precedes(slot[1], spec) for own in absences.get(serial, ())))
        is_another = archive.serial is not None and (serial, count) != (archive.serial, archive.returns)
        archive = Archive(archive.number + is_another, serial, count)
        return archive.number

    for _, own_entries in groupby(entries, archive_of):
        yield archive, own_entries


def share_out(stretches: Sequence[Stretch], installations: list[Installation]) -> list[Stretch]:
    """Give each installation its share of the hourly entries. Return the stretches without what is another pipe's.

    A meter of which only entries tell is added to the installations.
    """
    fetched: dict[int, list[Stretch]] = defaultdict(list)
    for owner, archive in _with_owners(stretches, installations):
        fetched[id(owner)] += archive
    kept: list[Stretch] = []
    vacated = -FOREVER  # the last instant at which an earlier meter is known to have been here
    for number, own in enumerate(installations):
        share = fetched[id(own)]
        if share := _since_its_fitting(share, own, vacated) if number else share:
            own.first_entry, own.last_entry = share[0].first, share[-1].last
            vacated = max(vacated, share[-1].end)
            kept += share
        vacated = max(vacated, own.seen_until or vacated)
    return kept


def owned(entries: Iterable[Point], installations: Sequence[Installation]) -> Iterator[Point]:
    """Yield the hourly entries that were written on this pipe, each with its installation and that one's weight."""
    number = 0
    for entry in entries:
        if not installations[number].owns(entry):
            later = (n for n in range(number + 1, len(installations)) if installations[n].owns(entry))
            if (owner := next(later, None)) is None:
                continue
            number = owner
        yield _as_of(entry, number, installations[number])


def of_its_meter(entries: Iterable[Point], number: int, own: Installation) -> Iterator[Point]:
    """Yield the days or months that an installation's meter wrote, here or not."""
    return (_as_of(entry, number, own) for entry in entries if own.may_have_written(entry.observation.serial))


def _as_of(entry: Point, number: int, own: Installation) -> Point:
    entry.installation, entry.weight = number, entry.observation.own_weight or own.weight or entry.weight
    return entry


def _with_owners(
    stretches: Sequence[Stretch], installations: list[Installation]
) -> Iterator[tuple[Installation, list[Stretch]]]:
    """Match each archive with its installation. Both are in the order in which the agent met them."""
    passed = 0
    for archive, group in groupby(stretches, lambda stretch: stretch.archive):
        own = list(group)
        serial = own[-1].serial
        named = [n for n, one in enumerate(installations) if serial and one.serial == serial]
        possible = (
            named[archive.returns :]
            if named
            else [n for n, one in enumerate(installations) if one.may_have_written(serial)]
        )
        number = next((n for n in possible if n >= passed), None)
        if number is None and passed - 1 in named:  # A wrong host's clock has made a return of one stay.
            number = passed - 1
        elif number is None:
            number = max(passed, sum((one.seen_from or FOREVER) <= own[-1].end for one in installations))
            installations.insert(number, Installation(serial=serial))
        passed = number + 1
        yield installations[number], own


def _may_go_on(stretch: Stretch) -> bool:
    return stretch.last == FOREVER and stretch.clock_error is not None


def _since_its_fitting(stretches: list[Stretch], own: Installation, vacated: Instant) -> list[Stretch]:
    """Cut off what a meter wrote before it came here.

    It counts from when it was first asked, or from its last break in power if the old meter had left by then.
    """
    seen = [stretch for stretch in stretches if stretch.first_sight is not None]
    # An archive that could not be read at first gives its earlier entries later. Their powered time shows them.
    while seen and 0 < (seen[0].powered_time or 0) < (own.powered_from or 0) and not _may_go_on(seen[0]):
        del seen[0]
    if not seen:
        return []
    rest = seen[0].after(seen[0].first_sight or 0)
    has_left = own.first_reading <= own.last_reading < FOREVER
    if rest.first > (rest.newest if has_left else rest.last):  # It has not gone on, so its last entry may be old.
        return seen[1:]
    return seen if seen[0].clock_error is not None and seen[0].start > vacated else [rest, *seen[1:]]
