"""What must hold when the mishaps have stopped and the agent has caught up."""

from bisect import bisect_left
from collections import defaultdict
from datetime import UTC, timedelta
from decimal import Decimal
from itertools import pairwise

from agent.history.rows import as_published
from agent.observation import BEFORE_FIRST_START, Source
from agent.periods import DAY, HOUR, Period, to_iso, to_stamp
from agent.reports.span import Span
from tests.history.lives.meters import OFFSET
from tests.support.clocks import instant

JUST_STARTED = 10_000  # litres


def audit(life):
    bookings = life.site.bookings()
    truths = _truths_of(life, bookings)
    _check_the_totals(life, bookings, truths)
    _check_each_period(life, bookings, truths)
    _check_the_hours(life, bookings)
    _check_the_views(life, bookings)
    _check_the_sheets(life, bookings)
    _check_a_rebuild(life, bookings)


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
    """The water between two known counters is what passed, less only what no evidence could show."""
    for (_, first), (booking, last) in pairwise(zip(bookings, truths, strict=True)):
        passed = life.truths[last].water - life.truths[first].water
        spans = {_unseen(life, jump) for jump in life.jumps if first < jump <= last}
        hidden = sum(abs(b.water - a.water) for start, end in spans for a, b in pairwise(life.truths[start : end + 1]))
        # A counter that had only just started may be past its old value again by the next reading.
        hidden += sum(old for start, _ in spans if (old := abs(life.truths[start].counter)) < JUST_STARTED)
        assert abs(booking.water / 1000 - passed) <= hidden, (booking, passed, hidden)
    assert bookings[-1].end == life.device.now // HOUR * HOUR
    assert life.has_lied or life.was_restored or _since_the_first_reading(life, bookings[0], truths[0])


def _since_the_first_reading(life, first, index):
    """The books begin no later than the agent did, but for the choice of the reading nearest to the hour."""
    due = next(truth for truth in life.truths if truth.at >= life.first_dated_at + HOUR)
    return bool(first.water) or life.truths[index].at <= due.at or life.truths[index].water == due.water


def _unseen(life, jump):
    """The evidence on both sides of a reset or a swap."""

    def around(indexes, further=0):
        place = bisect_left(indexes, jump)
        return indexes[place - 1 - further] if place > further else 0, indexes[min(place + further, len(indexes) - 1)]

    read, written = around(life.seen), around(life.archived, further=life.model == "echo")  # one may be spoilt
    if life.model == "us800":
        return read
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


def _check_each_period(life, bookings, truths):
    """No period holds more than passed in the time that it stands for, and none is negative without cause."""
    for booking, index in zip(bookings, truths, strict=True):
        assert (booking.water or 0) >= 0 or min(life.flows) < 0, booking
        if booking.is_whole:
            hours = (booking.end - booking.start) / HOUR + life.has_lied
            assert abs(booking.water) / 1000 <= max(map(abs, life.flows)) * (hours + 0.02) + 1, booking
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
    for row in life.consumers.messages + life.sent_by_lost_cards:
        assert row["total"] is None or {row["total"] * 1000, row["total"] * 100} & shown, row
    if life.model == "us800" or life.has_lied:
        return
    fitted = next(life.truths[i].at for i in life.seen if life.truths[i].serial == life.device.serial)
    by_end = {booking.end: booking for booking in bookings if booking.is_exact}
    for stamp, counter, _, increase, _ in life.device.written[Period.HOUR]:
        if (end := stamp - OFFSET) > max(fitted + 2 * HOUR, life.device.now - 80 * DAY) and counter and increase:
            if by_end[end].source == Source.LIVE:  # the meter gave blanks as often as it was asked
                continue
            assert by_end[end].counts == counter, by_end[end]
            if by_end[end].is_broken and _has_two_increases(life, end):
                continue  # after steady water nothing shows which of them is this hour's
            opening = by_end.get(end - HOUR)
            if life.model == "us800-4" and opening and opening.source == Source.HOURLY:  # even with a reset in it
                # Increases that differ by rounding alone do not show which period they name.
                rounding = counter - opening.counts != increase
                assert abs(by_end[end].water / 1000 - increase) <= rounding, by_end[end]


def _has_two_increases(life, end):
    """Whether the meter answered for both ends of the hour, with different values. Old data passes for an answer."""
    was_the_newest = any(0 <= life.truths[index].at - end < HOUR for index in life.seen)
    return getattr(life.meter, "increases_named_by_end", False) or (life.meter.junk == "old" and was_the_newest)


def _check_the_views(life, bookings):
    """The chart, the history topic's latest rows and the report agree."""
    bars = life.consumers.home.bars()
    if life.was_restored:  # what Home Assistant holds from before the ledger's beginning stays
        bars = {end: bar for end, bar in bars.items() if end > bookings[0].end or bookings[0].water}
    assert {end: bar for end, bar in bars.items() if bar} == {b.end: b.water / 1e6 for b in bookings if b.water}
    rows = {end: (row["total"], row["volume"]) for end, row in life.consumers.latest_rows().items()}
    wanted = {
        b.end: (Decimal(b.counts) / 1000, Decimal(b.water) / 10**6 if b.is_whole else None)
        for b in bookings
        if as_published(b)
    }
    assert wanted == rows
    exact = [booking.end for booking in bookings if booking.is_exact and booking.end > life.device.now - 5 * DAY]
    start, end = exact[0], exact[-1]
    report = life.site.archive(period="hour", from_=to_iso(start, UTC), to=to_iso(end, UTC), fields=["volume", "total"])
    (total,) = report["totals"]
    assert float(total["volume"]) == round(sum(bar for at, bar in bars.items() if start < at <= end), 6)
    reported = {instant(row["end"]): (row["total"], row["volume"]) for row in report["rows"]}
    assert all(reported[at] == row for at, row in wanted.items() if start < at <= end and row[1] is not None)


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


def _check_a_rebuild(life, bookings):
    """Dropping all that is derived changes nothing."""
    with life.site.books.ledger.database.transaction(writing=True) as db:
        db.executescript("DELETE FROM books; DELETE FROM bookings")
    imported = life.consumers.home.imported
    life.site.bookkeeper.note_observations("m")
    life.site.work()
    assert life.site.bookings() == bookings
    assert life.consumers.home.imported == imported
