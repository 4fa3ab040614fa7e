"""The few words that stand beside a figure which is not simply its period's measured water."""

from collections.abc import Iterator
from datetime import tzinfo
from decimal import Decimal

from agent.history.statement import Figure, Quality
from agent.language import Text
from agent.observation import to_cubic_metres
from agent.periods import to_stamp


def volume_of(millilitres: int | None, resolution: Decimal) -> Decimal | None:
    """Convert a volume to m³, with the decimal places that the meter shows."""
    return None if millilitres is None else to_cubic_metres(millilitres).quantize(resolution)


def brief_marks_of(figure: Figure) -> Iterator[str]:
    """Yield a word or two for a volume in a table, whose row has the remarks."""
    if figure.water is None:
        return
    if figure.quality in (Quality.PARTIAL, Quality.FETCHING):
        yield Text(f"web.{figure.quality}")
    elif figure.doubts:
        yield Text("web.in_doubt")
    if figure.calculated is not None:
        yield Text("remark.partly_calculated" if figure.measured else "remark.calculated")


def marks_of(figure: Figure, resolution: Decimal, zone: tzinfo) -> Iterator[str]:
    """Yield what must be said of a volume that stands alone: its quality, its time, and the part that notes gave."""
    if figure.quality is Quality.FETCHING:
        yield Text("web.fetching")
    if figure.water is None:
        return
    if figure.quality is Quality.PARTIAL:
        yield Text("web.partial")
    if figure.since is not None:
        yield Text("web.since", time=to_stamp(figure.since, zone))
    if figure.until is not None:
        yield Text("web.until", time=to_stamp(figure.until, zone))
    if figure.calculated is not None:
        yield Text("web.calculated", volume=volume_of(figure.calculated, resolution))
    if figure.doubts:
        yield Text("web.in_doubt")
