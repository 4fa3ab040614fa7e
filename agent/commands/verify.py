"""The `verify` command: reads the meter, tries each assumption about it, and reads it again."""

import contextlib
from collections.abc import Mapping
from decimal import Decimal
from functools import cached_property, partial

from agent.bus.bus import Priority
from agent.commands.context import Context, Data
from agent.commands.recording import OutOfTime, RecordingLink, write_recording
from agent.commands.requests import VerifyRequest
from agent.errors import BadReply, NoReply, Undecided, Unsupported
from agent.meters.checks import Check, Outcome, Verdict, as_assumed
from agent.meters.driver import Ability, Driver
from agent.meters.entries import Entries
from agent.meters.values import Nameplate, Reading
from agent.periods import to_stamp
from agent.polling.meter import Meter
from agent.polling.weighing import is_running, weigh_from_archives, weigh_live

_LAST_READING = 5  # seconds of the time limit that are kept for the last reading


def verify(context: Context, request: VerifyRequest) -> Data:
    verification = _Verification(context.meter, RecordingLink(context.link))
    checks = verification.list_checks()
    for done, check in enumerate(checks, start=1):
        context.send_part([verification.judge(check)], done / len(checks))
    data = verification.summary()
    return data | {"recording": write_recording(context.meter, verification.link)} if request.record else data


class _Verification:
    """One run of the checks that all meters get, and of those that the meter's driver adds."""

    def __init__(self, meter: Meter, link: RecordingLink) -> None:
        self.link = link
        self._meter = meter
        # A new driver measures anew all that the agent's own remembers.
        self._driver: Driver = type(meter.driver)(meter.driver.settings, meter.info.zone)
        self._nameplate = Nameplate(self._driver.label)
        self._readings: dict[int, Reading] = {}
        self._shown_time: str | None = None
        self._is_trusted = True

    def list_checks(self) -> list[Check]:
        """Read the meter, and list what is to be tried. A meter that cannot be read gets only that verdict."""
        assumption = "It answers as the configured model"
        try:
            self._nameplate = self._driver.identify(self.link)
            self._read()
        except (NoReply, BadReply, OutOfTime) as failure:
            with self._meter.bus.lock.held(Priority.COMMAND):
                detail = str(failure) if isinstance(failure, OutOfTime) else self._meter.explain_silence(failure)
            return [Check(assumption, lambda: (Verdict.DIFFERS, detail))]
        return [
            Check(assumption, lambda: (Verdict.CONFIRMED, "every channel was read")),
            *self._driver.list_checks(self.link, self._readings, lambda: self._entries),
            *(
                Check(f"Channel {channel}'s volume_weight is {reading.weight:f}", partial(self._check_weight, channel))
                for channel, reading in self._readings.items()
                if self._driver.needs_volume_weight
            ),
            Check("It answers in time", self._check_lag),
            Check("It answers every request", self._check_losses),
        ]

    def judge(self, check: Check) -> Data:
        """Run one check, and return its row."""
        try:
            verdict, detail = check.run()
        except (Undecided, OutOfTime) as failure:
            verdict, detail = Verdict.OPEN, str(failure)
        except (NoReply, BadReply) as failure:
            verdict, detail = Verdict.DIFFERS, str(failure)
        if verdict is Verdict.DIFFERS:
            self._is_trusted = False
        return {"assumption": check.assumption, "verdict": verdict.value, "detail": detail}

    def summary(self) -> Data:
        """Read the meter once more, and return the values to compare with its display."""
        if self._readings:
            with contextlib.suppress(NoReply, BadReply, OutOfTime):  # The first reading stands in.
                self._read()
        channels = [
            {"channel": channel, **{key: getattr(reading, key) for key in self._driver.channel_values}}
            for channel, reading in self._readings.items()
        ]
        nameplate = self._nameplate._asdict()
        return {"rows": [], "trusted": self._is_trusted, **nameplate, "clock": self._shown_time, "channels": channels}

    def _read(self) -> None:
        for channel in self._driver.channels:
            self._readings[channel] = self._driver.read_channel(self.link, channel)
        if Ability.CLOCK in self._driver.abilities and (stamp := self._driver.read_clock(self.link)):
            self._shown_time = f"{stamp:%Y-%m-%d %H:%M}"

    @cached_property
    def _entries(self) -> Entries:
        return self._driver.open_entries(self.link, to_stamp(self.link.clock.now(), self._driver.zone))

    @cached_property
    def _measured_weights(self) -> Mapping[int, Decimal]:
        """The weights that the archives give, or else the running water, in the time that is left."""
        weights: dict[int, Decimal] = {}
        with contextlib.suppress(OutOfTime):
            if Ability.ARCHIVE in self._driver.abilities:
                with contextlib.suppress(NoReply, BadReply, Unsupported):
                    counters = {channel: reading.counts for channel, reading in self._readings.items()}
                    weights.update(weigh_from_archives(self._entries, counters))
            running = {
                channel: partial(self._driver.read_channel, self.link, channel)
                for channel, reading in self._readings.items()
                if channel not in weights and is_running(reading)
            }
            weights.update(weigh_live(running, self.link.ends_at - _LAST_READING, self.link.clock, self.link.pause))
        return weights

    def _check_weight(self, channel: int) -> Outcome:
        weight = self._measured_weights.get(channel)
        if weight is None:
            return Verdict.OPEN, "too little water ran to measure it. Compare the volume with the display"
        if weight != self._readings[channel].weight:
            return Verdict.DIFFERS, f"its counter and its flow give {weight:f}. Set volume_weight = {weight:f}"
        return Verdict.CONFIRMED, "its counter matches its flow"

    def _check_lag(self) -> Outcome:
        lag, timeout = self.link.usual_lag, self._meter.bus.line.usual_timeout
        detail = f"it takes {lag:.2f} s, and the usual timeout is {timeout:g} s"
        return as_assumed(lag <= timeout, detail if lag <= timeout else f"{detail}, so it gets a longer one")

    def _check_losses(self) -> Outcome:
        due = [attempt for attempt in self.link.attempts if not attempt.may_go_unanswered]
        lost = sum(not attempt.is_answered for attempt in due)
        return as_assumed(not lost, f"{lost} of {len(due)} requests had to be repeated")
