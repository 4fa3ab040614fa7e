"""Makes incidents of the troubles that a meter shows while the agent watches.

A trouble is timed by monotonic time, and dated anew whenever the host's clock is stepped. So it is as long as it was
seen to be, whatever that clock did meanwhile.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from agent.clock import Clock
from agent.history.collect.host_time import Calendar, HostTime
from agent.history.incidents.conditions import Condition, is_made_up_by
from agent.history.incidents.journal import Journal, saving_interval
from agent.history.store.logbook import Incident, Kind, Subject
from agent.periods import DAY

_LONGEST_UNSEEN = DAY  # After so long, an incident has ended where it was last seen.
_BOOT_TIME_IN_DOUBT = DAY  # Until then, a trusted clock's first step shows that the host had booted with a stale time.
_MOST_TO_REDATE = 200


@dataclass
class _Trouble:
    """One trouble, which may come and go. Its times are monotonic."""

    subject: Subject
    began: float
    message: str = ""
    incident: Incident | None = None  # as the journal has it
    earlier: Incident | None = None  # the part that an earlier run saw
    seen_at: float | None = None  # when it was last present
    seconds: float = 0.0  # for which it was present
    is_present: bool = False
    calm_since: float | None = None
    ended: float | None = None
    clock_error: int | None = None  # as it was first seen
    is_hosts_error: bool = False

    def follow(self, condition: Condition, now: float) -> None:
        if condition.is_present:
            self.seconds += now - (self.seen_at if self.is_present and self.seen_at else condition.since or now)
            self.seen_at, self.calm_since = now, None
            self.clock_error = self.clock_error or condition.clock_error
            if self.incident is None or self.subject.kind is Kind.CLOCK:
                self.message = condition.message
        elif condition.is_present is False:
            self.calm_since = self.calm_since or max(self.began, condition.since or now)
        self.is_present = bool(condition.is_present)

    def dated(self, calendar: Calendar) -> Incident:
        """The incident as it is now, by this calendar."""
        start = self.earlier.start if self.earlier else calendar.instant(self.began)
        end = None if self.ended is None else self.instant(self.ended, calendar)
        incident = Incident(*self.subject, start, end, self.message)
        is_seen_now = self.seen_at is not None  # If not, only an earlier run saw it, which could not date it.
        is_dated = self.earlier is not None or (is_seen_now and calendar.is_trusted and not self.is_hosts_error)
        return incident if is_dated else incident.undated()

    def instant(self, monotonic: float, calendar: Calendar) -> int:
        """Date a time in the trouble. One that an earlier run saw is made no longer by time that nobody saw."""
        if self.earlier is None or self.earlier.end is None:
            return calendar.instant(monotonic)
        last_seen, instant = self.earlier.end, calendar.instant(monotonic)
        if self.seen_at is None:
            has_just_ended = calendar.is_trusted and 0 <= instant - last_seen <= saving_interval(self.earlier)
            return instant if has_just_ended else last_seen
        at_least = last_seen + round(monotonic - self.began)
        return max(at_least, instant) if calendar.is_trusted else at_least


class Watcher:
    """Opens, dates and ends one meter's lasting incidents.

    A trouble counts once it has added up to `after` seconds, and is over after as long without it.
    """

    def __init__(self, journal: Journal, clock: Clock, host_time: HostTime, after: float) -> None:
        self._journal, self._clock, self._host_time, self._after = journal, clock, host_time, after
        self._started = clock.monotonic()
        self._troubles: dict[Subject, _Trouble] = {}
        self._to_redate: deque[_Trouble] = deque(maxlen=_MOST_TO_REDATE)  # ended, under a clock that may be stale
        self._calendar = host_time.calendar()
        self._has_been_stepped = False

    def observe(self, conditions: Iterable[Condition]) -> None:
        now = self._clock.monotonic()
        self._follow_calendar(now)
        seen = {condition.subject: condition for condition in conditions}
        for subject, condition in seen.items():
            if condition.is_present and subject not in self._troubles:
                self._troubles[subject] = _Trouble(subject, condition.since or now)
        for subject, incident in self._journal.open.items():
            if (trouble := self._troubles.setdefault(subject, _Trouble(subject, now))).incident is None:
                self._take_up(trouble, incident)
        for subject, trouble in list(self._troubles.items()):
            self._follow(trouble, seen.get(subject), now)
            self._write(trouble)
            if trouble.ended is not None:
                del self._troubles[subject]
                if trouble.incident and self._may_be_stale(now):
                    self._to_redate.append(trouble)

    def _follow_calendar(self, now: float) -> None:
        """Date the ended troubles anew, if the clock has been stepped or has come to be trusted."""
        if not self._may_be_stale(now):
            self._to_redate.clear()
        before, self._calendar = self._calendar, self._host_time.calendar()
        if before != self._calendar:
            self._has_been_stepped = self._calendar.is_trusted and before.booted_at != self._calendar.booted_at
            for trouble in self._to_redate:
                self._write(trouble)

    def _may_be_stale(self, now: float) -> bool:
        is_boot_time = not self._has_been_stepped and now - self._started < _BOOT_TIME_IN_DOUBT
        return is_boot_time or not self._calendar.is_trusted

    def _take_up(self, trouble: _Trouble, incident: Incident) -> None:
        """Go on with an incident that an earlier run left open. If that run could not date it, it begins now."""
        trouble.incident, trouble.message = incident, incident.plain_message
        if incident.is_dated:
            last_seen = self._journal.last_seen.get(incident.subject, self._calendar.instant(trouble.began))
            trouble.earlier = incident._replace(end=max(incident.start, last_seen))

    def _follow(self, trouble: _Trouble, condition: Condition | None, now: float) -> None:
        """Add to a trouble what is seen now, and end it if it is over. It has no condition if it can be no more."""
        if condition is None:
            trouble.ended = now
            return
        trouble.follow(condition, now)
        last_seen = trouble.seen_at or trouble.began
        if trouble.clock_error and not trouble.earlier:
            steps = [step for step in self._host_time.recent_steps() if step.at > trouble.began]
            trouble.is_hosts_error = is_made_up_by(trouble.clock_error, steps)
        if trouble.is_hosts_error:
            trouble.ended = now
        elif condition.is_present is False and now - (trouble.calm_since or now) >= self._after:
            trouble.ended = trouble.calm_since
        elif condition.is_present is None and now - last_seen > _LONGEST_UNSEEN:
            trouble.ended = last_seen

    def _write(self, trouble: _Trouble) -> None:
        """Bring the journal level with a trouble. Its opening and its end are news, and other changes are not."""
        if trouble.incident and trouble.earlier and self._is_back_after_long(trouble, trouble.earlier):
            self._journal.amend(trouble.incident, trouble.earlier)
            trouble.incident = trouble.earlier = None
        known, incident = trouble.incident, trouble.dated(self._calendar)
        if known is not None:
            self._journal.amend(known, incident)
        elif trouble.seconds >= self._after:
            self._journal.record(incident)
        else:
            return
        trouble.incident = incident
        if trouble.is_present and trouble.seen_at and trouble.ended is None:
            self._journal.note_seen(incident, trouble.instant(trouble.seen_at, self._calendar))

    def _is_back_after_long(self, trouble: _Trouble, earlier: Incident) -> bool:
        """Whether the agent was off too long to say that a trouble lasted. A wrong clock does not mend and relapse."""
        if trouble.seen_at is None or earlier.kind is Kind.CLOCK or not self._calendar.is_trusted:
            return False
        return self._calendar.instant(trouble.began) - (earlier.end or earlier.start) > _LONGEST_UNSEEN
