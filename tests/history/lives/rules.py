"""Each rule of the history, as the change that takes it out."""

import math

from agent.history.collect import bookkeeper
from agent.history.rules import archives, counter, dating, installations, merging, points, reconcile, screening, steps
from agent.homeassistant import statistics


def _always(value):
    return lambda *arguments, **options: value


def _without_the_witness(points, witness=None):
    *earlier, newest = list(points) or [None]
    yield from screening.screen(iter(earlier))
    yield from filter(None, [newest])


def _dated_by_any_host(observation, *arguments, to_point=points.to_point):
    return to_point(observation._replace(is_host_untrusted=None), *arguments)


def _only_between_neighbours(earlier, later):
    return counter.difference(earlier, later) if later.at - earlier.at < 7200 else 0


def _limited_by_past_use(earlier, later, *rest):
    usual = abs(earlier.pace_before) or 10_000
    return 10 * usual * max(1, (later.at - earlier.at) / 3600)


def _without_live_readings(base, extra, **ends):
    base = list(base)
    return iter(base) if base and not ends else merging.fill(base, extra, **ends)


def _only_new_hours(wanted, held, flat):
    known = {hour.start for hour in held}
    return (hour for hour in wanted if hour.start not in known)


def _never_flattened(wanted, held, flat):
    known = set(held)
    return (hour for hour in wanted if hour not in known)


def _never_sent_again(changes, old, new, note=bookkeeper._note_differences):
    note(changes, old, new)
    del changes.revised[:]


RULES = {
    "past use is no limit": (counter, "_most_counts", _limited_by_past_use),
    "the maximum flow is a limit": (counter, "_most_counts", _always(math.inf)),
    "the run time tells meters apart": (installations, "has_run_ahead", _always(False)),
    "a counter that begins anew is no reverse flow": (counter, "_began_anew", _always(False)),
    "the meter's own increase counts an hour with a reset": (steps, "own_increase", _always(None)),
    "a contradicted entry is dropped": (reconcile, "screen", lambda points, *rest: points),
    "the live counter vouches for the newest entry": (reconcile, "screen", _without_the_witness),
    "a doubted hour is asked for again": (reconcile, "unanswered", _always([])),
    "the host corrects a meter's clock": (dating, "_shift_by_the_host", _always(None)),
    "the order of writing outranks the dates": (reconcile, "put_in_order", _always([])),
    "another meter's earlier archive is another pipe's": (
        archives,
        "_since_its_fitting",
        lambda stretches, *_: stretches,
    ),
    "a watched jump outranks the archive": (reconcile, "with_jumps", lambda entries, breaks: entries),
    "water between two losses of power is in doubt": (steps, "_marked", list),
    "an untrusted host dates nothing": (points, "to_point", _dated_by_any_host),
    "live readings bound each gap": (reconcile, "fill", _without_live_readings),
    "water across a gap is booked": (steps, "difference", _only_between_neighbours),
    "Home Assistant's hours are revised": (statistics, "differing", _only_new_hours),
    "an hour that should not be there is flattened": (statistics, "differing", _never_flattened),
    "a revised hour is sent again": (bookkeeper, "_note_differences", _never_sent_again),
}
