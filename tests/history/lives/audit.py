"""What must hold when the mishaps have stopped and the agent has caught up."""

import re
from bisect import bisect_left
from collections import defaultdict
from datetime import UTC, timedelta
from decimal import Decimal
from itertools import groupby, pairwise

from agent.history.rows import as_published
from agent.history.rules.dating import FOREVER
from agent.history.rules.notes import minutes_of
from agent.history.rules.steps import Cause
from agent.history.store.logbook import Kind, Logbook
from agent.note import Note, VolumeRule
from agent.observation import BEFORE_FIRST_START, Source
from agent.periods import DAY, HOUR, Period, to_instant, to_iso, to_stamp
from agent.reports.span import Span
from tests.history.lives.meters import OFFSET
from tests.support.clocks import instant

JUST_STARTED = 10_000  # counts


def audit(life):
    if life.notes:
        _check_the_views(life)
        _check_the_notes(life)
        _check_a_rebuild(life)
        life.set_notes([])
    bookings = life.site.bookings()
    truths = _truths_of(life, bookings)
    wrong = _check_the_totals(life, bookings, truths)
    _check_each_period(life, bookings, truths)
    _check_the_hours(life, bookings)
    _check_the_views(life)
    _check_the_incidents(life, bookings)
    # A note goes by the time, and a wrong clock can put a journey's or a host's hours into one minute.
    if not (life.host_has_lied or (life.has_lied and not all(truth.is_here for truth in life.truths))):
        _check_that_notes_mend(life, bookings, truths, wrong)
    _check_a_rebuild(life)


def _truths_of(life, bookings):
    """For each booking, the index of the moment at which this pipe's meter showed its counter."""
    shown = defaultdict(list)
    for index, truth in enumerate(life.truths):
        shown[truth.counter].append(index)
    found, earliest = [], 0
    for booking in bookings:
        indexes = [
            i for i in shown[booking.counts] if i >= earliest and booking.serial in (None, str(life.truths[i].serial))
        ]
        assert indexes, f"no such counter was here then: {booking}"
        found.append(min(indexes, key=lambda i: abs(life.truths[i].at - booking.read_at)))
        earliest = indexes[0]
    return found


def _check_the_totals(life, bookings, truths):
    """The water between two known counters is what passed, or else is marked and lacks only what nothing could show.

    Return the indexes of the bookings that are marked and wrong.
    """
    wrong = []
    for index, (first, last) in enumerate(pairwise(truths), 1):
        booking, passed = bookings[index], life.truths[last].water - life.truths[first].water
        causes = {caveat.cause for caveat in booking.caveats or ()}
        spans = {_unseen(life, jump) for jump in life.jumps if first < jump <= last}
        # A counter that had only just started may be past its old value again by the next reading.
        young = [old for start, _ in spans if (old := abs(life.truths[start].counter)) < JUST_STARTED]
        hidden = sum(abs(b.water - a.water) for start, end in spans for a, b in pairwise(life.truths[start : end + 1]))
        error, unknowable = abs(booking.water / 1000 - passed), sum(young) * booking.weight / 1000
        if not error or (young and not causes and error <= hidden + unknowable):
            continue
        was_away = not all(truth.is_here for truth in life.truths[first : last + 1])
        if was_away and Cause.ELSEWHERE not in causes and (life.has_lied or life.host_has_erred):
            continue  # Only right and trusted clocks show two losses of power.
        assert causes, (booking, passed)
        wrong.append(index)
        assert error <= hidden + unknowable or (was_away and Cause.ELSEWHERE in causes), (booking, passed, hidden)
    assert bookings[-1].end == life.device.now // HOUR * HOUR
    assert life.has_lied or life.was_restored or _since_the_first_reading(life, bookings[0], truths[0])
    return wrong


def _check_that_notes_mend(life, bookings, truths, wrong):
    """Notes with the true volumes make the total exact, and taking them out restores every booking."""
    notes = []
    for _, run in groupby(enumerate(wrong), lambda pair: pair[1] - pair[0]):
        indexes = [index for _, index in run]
        first, last = indexes[0] - 1, indexes[-1]
        litres = life.truths[truths[last]].water - life.truths[truths[first]].water
        start, end = minutes_of(bookings[first].read_at, bookings[last].read_at + 60)  # with the closing minute
        notes.append(Note(max(start, notes[-1].end) if notes else start, end, volume=1000 * litres))
    if notes:
        before = sum(note.volume for note in notes) + sum(
            b.water or 0 for i, b in enumerate(bookings) if i not in wrong
        )
        life.set_notes(notes)
        a_minute = max(map(abs, life.flows)) / 60  # Notes go by the minute, and readings by the second.
        assert abs(life.site.counted() - before / 1000) <= 2 * len(notes) * a_minute
        life.set_notes([])
        assert life.site.bookings() == bookings


def _check_the_notes(life):
    """Each volume that a note gives is booked, whole."""
    given = [note.volume for note in life.notes if note.replaces_the_volume]
    if VolumeRule.AVERAGE not in given:
        assert sum(booking.calculated or 0 for booking in life.site.bookings()) == sum(given)


def _check_the_incidents(life, bookings):
    """Every incident happened, has its dates, and has ended."""
    for incident in Logbook(life.site.books.ledger).incidents(life.id, -FOREVER, FOREVER):
        assert incident.end is not None, incident
        if incident.kind is Kind.CLOCK:
            assert life.has_lied or life.has_had_another_zone, incident
            continue
        causes = [mishap for mishap in life.mishaps if incident.kind in mishap.kinds.split()]
        # A clock that was set forward while nobody watched passes for a loss of power.
        is_unseen_step = life.is_misdated or (life.has_lied and life.has_had_another_zone)
        assert causes or (incident.kind is Kind.POWER and is_unseen_step), incident
        if not (life.has_lied or life.has_had_another_zone):
            assert any(incident.start - 120 <= own.end and own.start <= incident.end + 120 for own in causes), incident


def _since_the_first_reading(life, first, index):
    """The books begin no later than the agent did, but for the choice of the reading nearest to the hour."""
    due = next(truth for truth in life.truths if truth.at >= life.first_dated_at + HOUR)
    return bool(first.water) or life.truths[index].at <= due.at or life.truths[index].water == due.water


def _unseen(life, jump):
    """The evidence on both sides of a reset or a swap."""

    def around(indexes, further=0):
        place = bisect_left(indexes, jump)
        return indexes[place - 1 - further] if place > further else 0, indexes[min(place + further, len(indexes) - 1)]

    read, written = around(life.seen), around(life.archived, further="echo" in life.models)  # one may be spoilt
    if life.models == {"us800"}:
        return read
    if "us800" in life.models:  # For a part of the life there was no archive.
        return _unseen_at_most(life, read, written)
    if life.is_misdated or (life.has_lied and life.was_restored):  # the hours around it may be out of reach
        return max(0, read[0] - 2), read[1] + 2
    # Another meter's archive counts only from when it is known to be here.
    is_swap = life.truths[jump].serial != life.truths[jump - 1].serial
    if not (life.has_lied or life.host_has_erred or life.was_restored or life.was_killed):
        return read if is_swap else (max(read[0], written[0]), min(read[1], written[1]))
    if not is_swap:
        return written
    last_fetched = life.archived[max(0, bisect_left(life.archived, read[0] + 1) - 2)]
    return last_fetched, life.archived[min(bisect_left(life.archived, read[1] + 1), len(life.archived) - 1)]


def _unseen_at_most(life, read, written):
    return min(read[0], written[0]), max(read[1], written[1])


def _check_each_period(life, bookings, truths):
    """No period holds more than passed in the time that it stands for, and none is negative without cause."""
    for booking, index in zip(bookings, truths, strict=True):
        assert (booking.water or 0) >= 0 or min(life.flows) < 0, booking
        if booking.is_whole:
            hours = (booking.end - booking.start) / HOUR + life.has_lied
            assert abs(booking.water) / 1000 <= max(map(abs, life.flows)) * (hours + 0.02) + 10, booking
        if booking.water is None and life.meter.junk == "last":
            continue  # with no entry before it, nothing shows that it is a repeat
        if booking.powered_time == BEFORE_FIRST_START:
            continue  # the counter stood at this until the meter's first start
        if not life.has_lied:
            assert abs(life.truths[index].at - booking.read_at) <= 60, booking
        elif booking.is_whole and not (life.is_misdated or life.host_has_erred or life.was_restored):
            assert abs(life.truths[index].at - booking.read_at) <= HOUR, booking


def _check_the_hours(life, bookings):
    """None that the meter holds is missing, and no counter was ever sent that the meter did not show."""
    shown = {truth.counter for truth in life.truths}
    if life.has_lied or life.has_had_another_zone:  # Until the clocks agree, it is not known when a meter came.
        shown |= life.shown_elsewhere
    for row in life.consumers.messages + life.sent_by_lost_cards:
        assert row["total"] is None or {row["total"] * 1000, row["total"] * 100} & shown, row
    if life.model == "us800" or life.has_lied:
        return
    came = max((n for n, truth in enumerate(life.truths) if truth.serial != life.device.serial), default=0)
    fitted = next(life.truths[i].at for i in life.seen if i >= came and life.truths[i].serial == life.device.serial)
    on_the_bench = {truth.counter for truth in life.truths if not truth.is_here}
    by_end = {booking.end: booking for booking in bookings if booking.is_exact}
    for stamp, counter, _, increase, _ in life.device.written[Period.HOUR]:
        if (end := stamp - OFFSET) > max(fitted + 2 * HOUR, life.device.now - 80 * DAY) and counter and increase:
            if counter in on_the_bench and end not in by_end:
                continue
            if by_end[end].source == Source.LIVE:  # the meter gave blanks as often as it was asked
                continue
            assert by_end[end].counts == counter, by_end[end]
            if by_end[end].is_broken and _has_two_increases(life, end):
                continue  # after steady water nothing shows which of them is this hour's
            if by_end[end].is_broken and all(own.end - own.start <= 60 for own in by_end[end].caveats):
                continue  # The jump was watched, so only the seconds between two polls are lacking, and marked.
            opening = by_end.get(end - HOUR)
            if life.model == "us800-4" and opening and opening.source == Source.HOURLY:  # even with a reset in it
                # Increases that differ by rounding alone do not show which period they name.
                rounding = counter - opening.counts != increase
                noted = (note.weight for note in life.weight_notes if note.overlaps(end - HOUR, end))
                assert abs(by_end[end].water / next(noted, by_end[end].weight) - increase) <= rounding, by_end[end]


def _has_two_increases(life, end):
    """Whether the meter answered for both ends of the hour, with different values. Old data passes for an answer."""
    was_the_newest = any(0 <= life.truths[index].at - end < HOUR for index in life.seen)
    return getattr(life.meter, "increases_named_by_end", False) or (life.meter.junk == "old" and was_the_newest)


def _check_the_views(life):
    """Home Assistant, the history topic's latest rows, `archive` and the report agree, by the hour and by the day."""
    bookings, bars = life.site.bookings(), life.consumers.home.bars()
    if life.was_restored:  # what Home Assistant holds from before the ledger's beginning stays
        bars = {end: bar for end, bar in bars.items() if end > bookings[0].end or bookings[0].water}
    assert {end: bar for end, bar in bars.items() if bar} == {b.end: b.water / 1e6 for b in bookings if b.water}
    latest = {instant(row["end"]): row for row in life.consumers.messages}
    sent = {end: own for end, row in latest.items() if (own := _values(row)) != (None, None, None)}
    wanted = {booking.end: _values_of(booking) for booking in bookings if as_published(booking)}
    assert wanted == sent or (life.has_lost_bookings and wanted.items() <= sent.items())
    unsent = [b for b in bookings if b.water and b.since and b.source <= Source.HOURLY and b.end not in wanted]
    assert not unsent
    _check_the_sheets(life, bookings)
    _check_the_archive(life, bookings)
    _check_the_page(life, bookings)


def _values(row):
    return row["total"], row["volume"], row.get("booked")


def _values_of(booking):
    water = Decimal(booking.water or 0) / 10**6
    total = Decimal(booking.counter) / 10**6 if booking.is_exact else None
    return (total, water, None) if booking.is_whole else (total, None, water)


def _check_the_archive(life, bookings):
    """Each row of `archive` is the sum of its bookings, and its rows add up to its total."""
    zone = life.site.meter.info.zone
    begins = next(booking.end for booking in bookings if booking.counts is not None)  # The meter may hold more.
    end = Period.DAY.start_of(life.device.now, zone)
    for period, until in (("hour", bookings[-1].end), ("day", end)):
        start = max(end - 4 * DAY, Period.DAY.start_of(begins, zone) + DAY)
        if start >= until:
            continue
        asked = {"from_": to_iso(start, UTC), "to": to_iso(until, UTC), "fields": ["volume", "total"]}
        report = life.site.archive(period=period, **asked)
        rows = {(instant(row["start"]), instant(row["end"])): row for row in report["rows"]}
        volumes = {edges: row.get("booked", row["volume"]) or 0 for edges, row in rows.items()}
        differing = {edges: own for edges, own in volumes.items() if own != _booked(bookings, *edges)}
        assert not differing, [(period, edges, own, _booked(bookings, *edges)) for edges, own in differing.items()]
        totals = sum(total["volume"] for total in report["totals"])
        assert sum(volumes.values()) == totals == _booked(bookings, start, until), (period, report["totals"])


def _check_the_page(life, bookings):
    """The page gives the last whole day's hours, and its month's days, the total of their bookings."""
    zone = life.site.meter.info.zone
    day = to_stamp(bookings[-1].end - DAY, zone)
    for rows, whole in (("hour", Period.DAY), ("day", Period.MONTH)):
        text = life.pages.visitor().page(f"/meters/{life.id}?period={rows}&at={day.date()}").text
        total = re.search(r"Volume, m³ Total (-?[\d.]+)", text)
        start, end = (to_instant(whole.shift(whole.floor(day), ahead), zone) for ahead in (0, 1))
        assert (Decimal(total[1]) if total else 0) == _booked(bookings, start, end), (rows, total)


def _booked(bookings, start, end):
    return Decimal(sum(booking.water or 0 for booking in bookings if start < booking.end <= end)) / 10**6


def _check_the_sheets(life, bookings):
    """Two neighbouring reports hold all the water of their time, and each one's rows add up."""
    zone = life.site.meter.info.zone
    last = to_stamp(bookings[-1].end - HOUR, zone).date()
    first = max(to_stamp(bookings[0].end, zone).date(), last - timedelta(days=60))
    if first < last:
        middle = first + (last - first) // 2
        spans = (Span.of_days(first, middle), Span.of_days(middle + timedelta(days=1), last), Span.of_days(first, last))
        before, after, whole = totals = [life.site.page(span).periods for span in spans]
        assert (before.total[3] or 0) + (after.total[3] or 0) == (whole.total[3] or 0)
        assert all(sum(row[3] or 0 for row in table.rows) == (table.total[3] or 0) for table in totals)
        assert (whole.total[3] or 0) == _booked(bookings, *spans[-1].instants(zone))


def _check_a_rebuild(life):
    """Dropping all that is derived changes nothing."""
    bookings = life.site.bookings()
    with life.site.books.ledger.database.transaction(writing=True) as db:
        db.executescript("DELETE FROM books; DELETE FROM bookings")
    imported = life.consumers.home.imported
    life.site.bookkeeper.note_observations(life.id)
    life.site.work()
    assert life.site.bookings() == bookings
    assert life.consumers.home.imported == imported
