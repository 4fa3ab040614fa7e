"""Reading and setting a meter's clock. This is the only write that the agent ever makes."""

from collections.abc import Callable
from datetime import tzinfo

from agent.clock import Clock
from agent.commands.context import Context, Data
from agent.commands.requests import Request, SetClockRequest
from agent.errors import (
    BadReply,
    BadRequest,
    ExchangeFailure,
    Forbidden,
    HostClockUnsynchronised,
    StepTooLarge,
    TooLate,
)
from agent.meters.info import MeterInfo
from agent.periods import hour_start, to_iso, to_stamp
from agent.polling.device_info import ClockReading
from agent.settings import Settings

_LARGEST_STEP = 30 * 60
_VISIBLE_STEP = 120  # A clock without seconds shows for certain only a step of this many seconds.
# Seconds past the turn of a minute in which a write may go out. A typed time is less exact than the host's.
_HOST_WINDOW, _TYPED_WINDOW = 2.0, 5.0


def read_clock(context: Context, request: Request) -> Data:
    reading = context.meter.device.read_clock(context.link)
    context.meter.announce_state()
    return context.meter.device.describe_clock(reading)


def check_set_clock(settings: Settings, clock: Clock, request: SetClockRequest) -> None:
    """Raise unless the configuration allows a write, and the time to be written can be trusted."""
    if not settings.clock.allow_set:
        raise Forbidden("the configuration forbids writing to meters. Set clock.allow_set = true to allow it")
    if request.time is None and not clock.is_trusted():
        raise HostClockUnsynchronised(
            "the host's clock is not synchronised. Enable NTP (timedatectl set-ntp true), give a time, "
            "or set clock.trust_host = true"
        )


def set_clock(
    context: Context,
    request: SetClockRequest,
    *,
    within_the_hour: bool = False,
    before_write: Callable[[], None] | None = None,
) -> Data:
    """Set the meter's clock, and read it back.

    The meter has no seconds, so it is written to when the wanted time turns a minute. `within_the_hour` refuses a step
    across the turn of an hour, and `before_write` is called before each attempt.
    """
    meter, link = context.meter, context.link
    before = meter.device.read_clock(link)
    read_at = meter.clock.monotonic()
    window = _HOST_WINDOW if request.time is None else _TYPED_WINDOW

    def wanted_time() -> float:
        """The time that the meter should show now. A time in the request runs on from its arrival."""
        if request.time is None:
            return meter.clock.now()
        return request.time + meter.clock.monotonic() - context.received_at

    def check(target: float) -> None:
        check_set_clock(context.settings, meter.clock, request)
        if to_stamp(target, meter.info.zone).year not in meter.driver.clock_years:
            raise BadRequest(f"the meter's clock cannot hold {to_iso(target, meter.info.zone)}")
        elapsed = meter.clock.monotonic() - read_at
        if not request.force:
            _check_step(meter.info, before.shown, wanted_time() - elapsed)
        earliest = (before.shown or 0) + elapsed  # The meter may be up to a minute further on.
        if within_the_hour and not _in_one_hour(meter.info.zone, earliest, earliest + 60 + window, target):
            raise Forbidden("the correction would cross the turn of an hour, so it is left for later")

    check(wanted_time())
    for _ in range(link.attempts):
        minute, late = _await_minute(wanted_time, window, link.pause)
        deadline = meter.clock.monotonic() + window - late
        check(minute)  # NTP may have moved the host's clock meanwhile.
        if before_write:
            before_write()
        written_at = meter.clock.monotonic()
        try:
            meter.driver.write_clock(link, to_stamp(minute, meter.info.zone), deadline)
            can_tell = True
        except (ExchangeFailure, TooLate):
            # Perhaps only the reply was lost. Reading back shows that, unless the clock was nearly right.
            can_tell = before.shown is None or abs(before.shown + written_at - read_at - minute) >= _VISIBLE_STEP
        after = meter.device.read_clock(link)
        meter.announce_state()
        if can_tell and _shows(after, minute, meter.clock.monotonic() - written_at):
            return {"before": meter.device.describe_clock(before)["clock"], **meter.device.describe_clock(after)}
    shown = meter.device.describe_clock(after)["clock"]
    raise BadReply(f"{meter.id} did not take the time in {link.attempts} attempts: it shows {shown}")


def _in_one_hour(zone: tzinfo, *instants: float) -> bool:
    return len({hour_start(instant, zone) for instant in instants}) == 1


def _check_step(meter: MeterInfo, shown: float | None, target: float) -> None:
    """Refuse a step so large that a wrong time zone is the likelier cause."""
    # The meter hides up to a minute, so only whole minutes are compared.
    if shown is None or abs(target // 60 - shown // 60) * 60 >= _LARGEST_STEP:
        now_shown = "no date" if shown is None else to_iso(shown, meter.zone)
        raise StepTooLarge(
            f"{meter.id} shows {now_shown}, 30 minutes or more from {to_iso(target, meter.zone)}. Check that "
            f"its time zone is {meter.zone}. If so, repeat with force; a step back overwrites archived hours"
        )


def _await_minute(wanted_time: Callable[[], float], window: float, pause: Callable[[float], None]) -> tuple[int, float]:
    """Wait for the turn of a minute. Return that minute, and how many seconds ago it began."""
    now = wanted_time()
    while now % 60 > window / 2:
        pause(min(60 - now % 60, 1.0))
        now = wanted_time()
    return int(now) // 60 * 60, now % 60


def _shows(reading: ClockReading, minute: int, seconds_since: float) -> bool:
    """Whether a reading of the clock fits a write of `minute` that many seconds ago."""
    return reading.shown is not None and minute <= reading.shown <= minute + seconds_since
