"""The `verify` command: reads the meter, goes through the assumptions, and reads it again."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from functools import cache, partial

from agent.bus.bus import Priority
from agent.commands.context import Context, Data
from agent.commands.recording import OutOfTime, RecordingLink, write_recording
from agent.commands.requests import VerifyRequest
from agent.errors import BadReply, NoReply, Undecided
from agent.meters.checks import Check, Outcome, Verdict, as_assumed
from agent.meters.driver import Ability, Driver
from agent.meters.echo import checks as echo
from agent.meters.echo.driver import EchoDirect
from agent.meters.entries import Entries
from agent.meters.us800 import checks as us800
from agent.meters.us800.driver import Us800
from agent.meters.us800_4 import checks as us800_4
from agent.meters.us800_4.dcon import Us8004Dcon
from agent.meters.us800_4.driver import Us8004
from agent.meters.values import Nameplate, Reading
from agent.periods import to_stamp
from agent.polling.meter import Meter
from agent.polling.weighing import is_running, weigh_from_archives, weigh_live

_LAST_READING = 5  # seconds that are kept for it


def verify(context: Context, request: VerifyRequest) -> Data:
    verification = _Verification(context.meter, RecordingLink(context.link))
    checks = verification.checks()
    for done, check in enumerate(checks, start=1):
        context.send_part([verification.judge(check)], done / len(checks))
    data = verification.summary()
    return data | {"recording": write_recording(context.meter, verification.link)} if request.record else data


class _Verification:
    def __init__(self, meter: Meter, link: RecordingLink) -> None:
        self.link = link
        self._meter = meter
        # One of its own, which measures anew all that the agent remembers.
        self._driver: Driver = type(meter.driver)(meter.driver.settings, meter.info.zone)
        self._nameplate = Nameplate(self._driver.label)
        self._readings: dict[int, Reading] = {}
        self._clock: str | None = None
        self._is_trusted = True
        self._entries: Callable[[], Entries] | None = None
        self._weights = cache(self._measure_weights)

    def checks(self) -> list[Check]:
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
            *self._checks_of_the_model(),
            *(
                Check(f"Channel {channel}'s volume_weight is {reading.weight:f}", partial(self._weight, channel))
                for channel, reading in self._readings.items()
                if self._driver.needs_volume_weight
            ),
            Check("It answers in time", self._lag),
            Check("It answers every request", self._losses),
        ]

    def judge(self, check: Check) -> Data:
        try:
            verdict, detail = check.run()
        except (Undecided, OutOfTime) as failure:
            verdict, detail = Verdict.OPEN, str(failure)
        except (NoReply, BadReply) as failure:
            verdict, detail = Verdict.DIFFERS, str(failure)
        self._is_trusted &= verdict is not Verdict.DIFFERS
        return {"assumption": check.assumption, "verdict": verdict.value, "detail": detail}

    def summary(self) -> Data:
        if self._readings:
            with contextlib.suppress(NoReply, BadReply, OutOfTime):  # the first reading stands in
                self._read()
        channels = [
            {"channel": channel, **{key: getattr(reading, key) for key in self._driver.channel_values}}
            for channel, reading in self._readings.items()
        ]
        nameplate = self._nameplate._asdict()
        return {"rows": [], "trusted": self._is_trusted, **nameplate, "clock": self._clock, "channels": channels}

    def _read(self) -> None:
        for channel in self._driver.channels:
            self._readings[channel] = self._driver.read_channel(self.link, channel)
        if Ability.CLOCK in self._driver.abilities and (stamp := self._driver.read_clock(self.link)):
            self._clock = f"{stamp:%Y-%m-%d %H:%M}"

    def _checks_of_the_model(self) -> Iterator[Check]:
        driver, link, readings = self._driver, self.link, self._readings
        if isinstance(driver, Us800):
            yield from us800.modbus_checks(driver, link, readings)
        elif isinstance(driver, Us8004Dcon):
            yield from us800.dcon_checks(driver, link, readings)
        elif isinstance(driver, Us8004):
            now = to_stamp(self._meter.clock.now(), driver.zone)
            self._entries = entries = cache(partial(driver.open_entries, link, now))
            yield from us800_4.archive_checks(driver, entries, readings)
        elif isinstance(driver, EchoDirect):
            yield from echo.echo_checks(driver, link, readings[1])

    def _measure_weights(self) -> Mapping[int, Decimal]:
        weights: dict[int, Decimal] = {}
        with contextlib.suppress(OutOfTime):
            if self._entries:
                with contextlib.suppress(NoReply, BadReply):
                    counters = {channel: reading.counts or 0 for channel, reading in self._readings.items()}
                    weights.update(weigh_from_archives(self._entries(), counters))
            running = {
                channel: partial(self._driver.read_channel, self.link, channel)
                for channel, reading in self._readings.items()
                if channel not in weights and is_running(reading)
            }
            weights.update(weigh_live(running, self.link.ends_at - _LAST_READING, self.link.clock, self.link.pause))
        return weights

    def _weight(self, channel: int) -> Outcome:
        weight = self._weights().get(channel)
        if weight is None:
            return Verdict.OPEN, "too little water ran to measure it. Compare the volume with the display"
        if weight != self._readings[channel].weight:
            return Verdict.DIFFERS, f"its counter and its flow give {weight:f}. Set volume_weight = {weight:f}"
        return Verdict.CONFIRMED, "its counter matches its flow"

    def _lag(self) -> Outcome:
        lag, timeout = self.link.usual_lag, self._meter.bus.line.usual_timeout
        detail = f"it takes {lag:.2f} s, and the usual timeout is {timeout:g} s"
        return as_assumed(lag <= timeout, detail if lag <= timeout else f"{detail}, so it gets a longer one")

    def _losses(self) -> Outcome:
        due = [attempt for attempt in self.link.attempts if not attempt.may_go_unanswered]
        lost = sum(not attempt.is_answered for attempt in due)
        return as_assumed(not lost, f"{lost} of {len(due)} requests had to be repeated")
