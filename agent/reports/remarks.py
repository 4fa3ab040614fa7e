"""The few words that stand beside a figure which is not simply the measured water of its own period."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo

from agent.history.misweighing import Misweighing
from agent.history.rules.steps import Cause
from agent.history.statement import Figure, Quality
from agent.language import Text
from agent.periods import DAY, HOUR, Instant, Interval, to_stamp


def on_figure(figure: Figure, zone: tzinfo) -> Iterator[str]:
    """Yield the remarks on a row's figure: what happened to its counter, and whose water it holds."""
    if figure.quality is Quality.FETCHING:
        yield Text("remark.fetching")
    if not figure.bookings:
        return
    for caveat in figure.caveats:
        if caveat.cause in (Cause.REPLACED, Cause.RESET) or caveat in figure.doubts:
            yield Text(f"remark.{caveat.cause}")
    if figure.calculated is not None:
        yield Text("remark.partly_calculated" if figure.measured else "remark.calculated")
    if figure.until is not None and figure.until > figure.start:
        yield Text("remark.read_at", time=_moment(figure.until, figure, zone))
    if figure.water is None:
        return
    if figure.since is not None:
        yield Text("remark.since", time=to_stamp(figure.since, zone))
    if figure.quality is Quality.PARTIAL and (figure.since, figure.until) == (None, None) and not figure.is_broken:
        yield Text("remark.uneven")
    if figure.water < 0:
        yield Text("remark.reverse")


def on_gaps(figure: Figure, gaps: Sequence[Interval], zone: tzinfo) -> Iterator[str]:
    """Yield the remark on the gaps within a row."""
    has_a_value = figure.water is not None or figure.lowest is not None
    if not figure.bookings or (gaps == [(figure.start, figure.end)] and not has_a_value):
        yield Text("remark.no_readings")
    elif gaps and _is_longer_than_a_day(figure):
        yield Text("remark.with_gaps")
    elif gaps and figure.end - figure.start > 2 * HOUR:
        times = (
            f"{_time_of_day(start, zone)}–{_time_of_day(end, zone).replace('00:00', '24:00')}" for start, end in gaps
        )
        yield Text("remark.gaps", times=", ".join(times))


def on_weights(figure: Figure, misweighings: Sequence[Misweighing]) -> Iterator[str]:
    """Yield the remark on a figure with counts whose weight the flow contradicts."""
    if figure.measured and any(own.overlaps(figure.start, figure.end) for own in misweighings):
        yield Text("remark.misweighed")


def on_total(total: Figure) -> Iterator[str]:
    """Yield the remarks on a sheet's total. The notes under the tables say more."""
    if total.quality is Quality.FETCHING:
        yield Text("remark.fetching")
    elif total.quality is Quality.PARTIAL and total.water is not None:
        yield Text("remark.partial")
    if total.calculated is not None:
        yield Text("remark.partly_calculated" if total.measured else "remark.calculated")
    if total.doubts:
        yield Text("remark.see_notes")


def _moment(instant: Instant, figure: Figure, zone: tzinfo) -> object:
    """An instant in a row, with its date only if the row has several."""
    return to_stamp(instant, zone) if _is_longer_than_a_day(figure) else _time_of_day(instant, zone)


def _is_longer_than_a_day(figure: Figure) -> bool:
    return figure.end - figure.start > DAY + HOUR


def _time_of_day(instant: Instant, zone: tzinfo) -> str:
    return f"{to_stamp(instant, zone):%H:%M}"
