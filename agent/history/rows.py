"""A booking as a row of the history topic or of an archive."""

from collections.abc import Iterable, Sequence
from datetime import tzinfo
from decimal import Decimal

from agent.history.rules.booking import Booking
from agent.observation import Source, to_cubic_metres
from agent.periods import HOUR, to_iso

_GAUGES = ("level", "stored_volume")


def as_published(booking: Booking | None) -> tuple[object, ...] | None:
    """The values that the history topic shows of a booking, for comparing. None if the topic leaves it out."""
    if booking is None or booking.source > Source.HOURLY:
        return None
    has_finished_water = booking.calculated is not None or (booking.water and booking.since and not booking.is_open)
    if not (booking.is_exact or has_finished_water):
        return None
    if booking.water is None and booking.source == Source.HOURLY:  # The backfill only began with this counter.
        return None
    counter, water = booking.counter if booking.is_exact else None, booking.water or 0
    figure = (water, booking.is_whole, booking.calculated is None)
    return (booking.start, booking.source, counter, figure, booking.level, booking.stored_volume)


def as_row(channel: int, booking: Booking, fields: Sequence[str], zone: tzinfo, **known: object) -> dict[str, object]:
    """Make a booking's row with the given fields. `known` adds to the booking's own values, or overrules them."""
    values: dict[str, object] = {"level": booking.level, "stored_volume": booking.stored_volume}
    marks: dict[str, object] = {}
    if booking.counter is not None and booking.is_exact:
        values["total"] = to_cubic_metres(booking.counter)
    if booking.is_whole and not booking.is_level:
        values["volume"] = volume = to_cubic_metres(booking.water or 0)
        values["mean_flow"] = _mean(volume, booking.end - booking.start)
        marks = {} if booking.calculated is None else {"quality": "calculated"}
    elif (booking.water is not None or booking.counts is not None) and not booking.is_level:
        marks = {"quality": "partial"} | ({"booked": to_cubic_metres(booking.water or 0)} if "volume" in fields else {})
    values |= known
    return {
        "channel": channel,
        "start": to_iso(booking.start, zone),
        "end": to_iso(booking.end, zone),
        **{field: values.get(field) for field in fields},
        "source": "agent" if booking.source == Source.LIVE else "meter",
        **marks,
    }


def row_fields(booking: Booking, of_the_model: Iterable[str]) -> list[str]:
    """The fields of a booking's row: a level meter's one value, or else the model's own fields."""
    if booking.is_level:
        return [field for field in _GAUGES if getattr(booking, field) is not None]
    return [field for field in of_the_model if field not in _GAUGES]


def without_own_mean(booking: Booking, of_the_model: Iterable[str]) -> dict[str, object]:
    """The `known` values that blank a row's mean flow, where the ledger cannot tell it.

    A meter that archives its run time defines the mean over that, and the ledger does not hold it.
    """
    return {"mean_flow": None} if booking.source != Source.LIVE and "run_time" in of_the_model else {}


def _mean(volume: Decimal, seconds: int) -> float:
    return float(f"{volume * HOUR / seconds:.7g}")
