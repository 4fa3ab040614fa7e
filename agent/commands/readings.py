"""The commands that only read, and need no range: `read`, `parameters`, `interruptions`."""

from agent.bus.bus import Priority
from agent.commands.context import Context, Data
from agent.commands.requests import ParametersRequest, Request
from agent.errors import BadReply, NoReply, PortUnavailable
from agent.periods import to_instant, to_iso
from agent.polling.plausibility import LASTING_SECONDS

_DOUBT_PAUSE = 1.0  # seconds between polls of a value that is in doubt


def read(context: Context, request: Request) -> Data:
    """Poll the meter now, and return the values of its channels."""
    meter = context.meter
    try:
        _poll_until_believed(context)
    except (NoReply, BadReply, PortUnavailable) as failure:
        with meter.bus.lock.held(Priority.COMMAND):
            raise type(failure)(meter.explain_silence(failure)) from failure
    meter.announce_state()
    data: Data = {"channels": [{"channel": channel, **meter.readings[channel]} for channel in meter.driver.channels]}
    if warnings := meter.bus.line.warnings(meter.id):
        data["warning"] = "; ".join(map(meter.info.language.show, warnings))
    return data


def _poll_until_believed(context: Context) -> None:
    """Poll until every channel has a new reading. A value in doubt is believed once it has lasted."""
    meter = context.meter
    give_up = meter.clock.monotonic() + 2 * LASTING_SECONDS
    while missed := meter.poll(context.link):
        failure = next(iter(missed.values()))
        if not isinstance(failure, BadReply) or meter.clock.monotonic() > give_up:
            raise failure
        context.link.pause(_DOUBT_PAUSE)


def parameters(context: Context, request: ParametersRequest) -> Data:
    """Read the parameters that the request names, or all."""
    driver = context.meter.driver
    found = driver.read_parameters(context.link, request.numbers or driver.parameter_numbers)
    rows = [parameter._asdict() for parameter in found]
    context.link.confirm()
    return {"rows": rows}


def interruptions(context: Context, request: Request) -> Data:
    """Read the meter's log of the times when it was not metering."""
    zone = context.meter.info.zone
    rows = [
        {
            "start": to_iso(to_instant(start, zone), zone),
            "end": to_iso(to_instant(end, zone), zone) if end else None,
            "code": code,
            "reason": reason and context.meter.info.language.show(reason),
        }
        for start, end, code, reason in context.meter.driver.read_interruptions(context.link)
    ]
    context.link.confirm()
    return {"rows": rows}
