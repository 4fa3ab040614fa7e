"""Observations from plain values. Times are hours since a midnight, volumes are m³, and a count is a litre."""

from datetime import UTC

from agent.history.rules.points import ChannelSpec, to_point
from agent.history.rules.reconcile import ChannelHistory, reconcile, survey
from agent.note import Note
from agent.observation import Observation, Source
from agent.periods import HOUR

MIDNIGHT = 1_790_812_800  # of 1 October 2026
SPEC = ChannelSpec(UTC, 1000, can_run_backwards=True, has_archive=True, model="us800-4")


def at(hour):
    return MIDNIGHT + round(hour * HOUR)


def hour_of(instant):
    return round((instant - MIDNIGHT) / HOUR, 2)


def ticks(hours):
    return None if hours is None else round(hours * 10_000)


def reading(hour, counter, ran=None, spec=SPEC, **more):
    """`ran` is the run time. By default the meter has run since 1000 hours before the midnight."""
    run_time = ticks(1000 + hour if ran is None else ran)
    observation = Observation(at(hour), counts=round(1000 * counter), run_time=run_time)
    return spec.with_configuration(observation)._replace(**more)


def entry(hour, counter, powered=None, **more):
    return Observation(at(hour), counts=round(1000 * counter), powered_time=ticks(powered))._replace(**more)


def point(observation, source=Source.HOURLY, position=0, spec=SPEC):
    return to_point(observation, source, position, spec)


def note(start, end, volume=None, weight=None):
    litres = round(volume * 10**6) if isinstance(volume, int | float) else volume
    return Note(at(start), at(end), volume=litres, weight=weight and round(weight * 10**6))


def history(readings=(), entries=(), spec=SPEC, notes=()):
    streams = {Source.LIVE: list(enumerate(readings)), Source.HOURLY: list(enumerate(entries))}

    def read(source, first, last):
        return [slot for slot in streams.get(source, ()) if first <= slot[0] <= last]

    return ChannelHistory(spec._replace(notes=tuple(notes)), read, readings[-1] if readings else None)


def bookings(*arguments, **options):
    own = history(*arguments, **options)
    return list(reconcile(own, survey(own)))


def waters(booked):
    """The m³ of each booking that has any, by the hour at which it ends."""
    return {hour_of(booking.end): booking.water / 1e6 for booking in booked if booking.water is not None}


def caveats(booked):
    found = (caveat for booking in booked for caveat in booking.caveats or ())
    return [(own.cause, hour_of(own.start), hour_of(own.end), own.volume and own.volume / 1e6) for own in found]
