"""Whether a reply is ours, on a line that may carry look-alikes of it.

Asking again proves nothing by itself, since another master's replies repeat too. But only our own reply keeps its
distance from a request that goes out at a random moment. So the request is repeated after random pauses, until too
many replies have come alone and after the same delay for that to be chance.
"""

import math
import random
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, Generic, NamedTuple

from agent.bus.line import Line
from agent.bus.replies.timeouts import LONGEST_LAG
from agent.bus.replies.unasked import reply_in
from agent.errors import BadReply, NoReply, Unproved
from agent.protocols.exchange import Exchange, T

FIRST_LISTENING = 1.5  # seconds in which a second master that is already there may give itself away

_SHORTEST_PAUSES = 0.2  # seconds over which the pauses are spread, on top of twice the meter's lag
_SAME_DELAY = 1 / 40  # of that spread, either way. A frame that we did not cause fits once in twenty trials.
# A trial that fits scores 4, and any other costs 1. Chance reaches 16 about twice in a million.
_FIT, _PROOF = 4, 16
_MOST_TRIALS, _FEW_TRIALS = 40, 15
_LEAST_LISTENING = 0.02
_FIRST_LAG = 0.05  # seconds to reckon with on a wire, where another master's request would have been heard


class _Answer(NamedTuple, Generic[T]):
    value: T
    delay: float


def ask(line: Line, exchange: Exchange[T], meter: str = "", between: Callable[[], None] = lambda: None) -> T:
    """Return the value of a reply that is ours, after one exchange or as many as a proof takes.

    `between` runs after each exchange that another follows, and may lend out the bus.
    """
    if exchange.is_unmistakable:
        return line.exchange(exchange, meter)
    if not _is_confusable(line, exchange):
        value = line.exchange(exchange, meter)
        is_first = line.may_be_shared and line.timeouts.proved_lag(meter) is None
        if not (exchange.is_crucial or is_first or line.unasked.are_coming):
            return value
        if _stays_alone(line, exchange, meter, between) and not _is_confusable(line, exchange):
            return value
        between()
    for ours in islice(_trials(line, exchange, meter, between), _MOST_TRIALS):
        if ours:
            # One of them may still be another's that came in place of ours. The median leaves it out.
            return sorted(ours, key=exchange.rank)[len(ours) // 2]
        if not _is_confusable(line, exchange):
            return ask(line, exchange, meter, between)
    raise Unproved("no reply could be proved to be ours, and not a second master's or a late one")


def queueing(line: Line, exchange: Exchange[Any]) -> float:
    """The seconds within which our reply follows the last one, if that was to a request just before ours."""
    least = line.least_time(exchange)
    return 1.25 * max(least, min(line.last_delay, least + line.timeouts.usual)) + _LEAST_LISTENING


def _is_confusable(line: Line, exchange: Exchange[Any]) -> bool:
    """Whether a look-alike of the reply may come: another master's, or one that was given up on."""
    is_owed = exchange.is_crucial and line.late_replies.has_given_up_on(exchange)
    return is_owed or line.unasked.could_pass_for(exchange)


def _stays_alone(line: Line, exchange: Exchange[Any], meter: str, between: Callable[[], None]) -> bool:
    """Listen on, and return True if no look-alike comes. If the reply was another master's, ours would."""
    timeouts, lag = line.timeouts, line.last_delay - line.least_time(exchange)
    if (expected := timeouts.proved_lag(meter)) is not None:
        wait = expected - lag
    elif not line.may_be_shared:
        wait = _FIRST_LAG - lag
    else:
        longest = _longest_possible_lag(line, exchange, meter, between)
        wait = line.opened_at + max(longest, FIRST_LISTENING) - line.clock.monotonic()
    line.listen(max(0.0, wait) + queueing(line, exchange))
    if is_alone := not line.unasked.could_pass_for(exchange):
        timeouts.note_proved_lag(meter, lag)
    return is_alone


def _longest_possible_lag(line: Line, exchange: Exchange[Any], meter: str, between: Callable[[], None]) -> float:
    """Say how long to allow a shared link, which may be far slower than its first reply makes it seem.

    Where a proof is quicker than that wait, one is tried, and the answer is 0 if it succeeds.
    """
    timeouts = line.timeouts
    longest = LONGEST_LAG if timeouts.is_learning else timeouts.usual
    if longest > timeouts.usual > 2 * timeouts.lags.get(meter, math.inf):
        between()
        with suppress(NoReply, BadReply):
            if any(islice(_trials(line, exchange, meter, between), _FEW_TRIALS)):
                return 0.0
    return longest


def _trials(line: Line, exchange: Exchange[T], meter: str, between: Callable[[], None]) -> Iterator[list[T]]:
    """Make trial after trial, and yield after each the values that make a proof, or none while they are too few."""
    spread = _SHORTEST_PAUSES + 2 * max(0.0, line.timeouts.lags.get(meter, 0.0))
    answers: list[_Answer[T] | None] = []
    may_fail = False
    while True:
        try:
            answer = _trial(line, exchange, meter, random.uniform(0, spread))
            may_fail = may_fail or answer is not None
        except (NoReply, BadReply):
            if not may_fail:  # A failure is an accident only after a reply.
                raise
            answer, may_fail = None, False
        answers.append(answer)
        ours = _proved(answers, answer.delay, spread * _SAME_DELAY) if answer else []
        if answer and ours:
            line.timeouts.note_proved_lag(meter, answer.delay - line.least_time(exchange))
            line.late_replies.note_proof(meter)
        yield ours
        between()


def _trial(line: Line, exchange: Exchange[T], meter: str, pause: float) -> _Answer[T] | None:
    """Pause, and make the exchange. Return None if a look-alike comes in the pause, or right after the reply."""
    line.listen(max(0.0, line.ready_at(exchange) - line.clock.monotonic()))
    if reply_in(exchange, line.listen(line.gap(exchange) + pause).replace(exchange.request, b"")):
        return None
    value = line.exchange(exchange, meter)
    after = line.last_surplus + line.listen(queueing(line, exchange))
    return None if reply_in(exchange, after) else _Answer(value, line.last_delay)


def _proved(answers: list[_Answer[T] | None], delay: float, tolerance: float) -> list[T]:
    """Return the latest values that came after this delay, if they are enough for a proof."""
    score, values = -_FIT, []  # The last trial fits by definition.
    for answer in reversed(answers):
        if answer and abs(answer.delay - delay) <= tolerance:
            score += _FIT
            values.append(answer.value)
        else:
            score -= 1
        if score >= _PROOF:
            return values
    return []
