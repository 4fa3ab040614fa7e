"""The table of commands by name. A large handler is imported only when its command runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from agent.clock import Clock
from agent.commands import clock, readings, requests
from agent.commands.context import Context, Data
from agent.config.mistakes import unknown
from agent.errors import BadRequest
from agent.meters.driver import Ability
from agent.polling.meter import Meter
from agent.settings import Settings

CANCEL = "cancel"  # This command acts on the queue, so the dispatcher handles it itself.


@dataclass(frozen=True)
class Command:
    """A command's handler, with what its request and its meter must satisfy.

    A slow one is answered with `accepted` first.
    """

    run: Callable[[Context, Any], Data]
    request: type[requests.Request] = requests.Request
    needs: Ability | None = None
    check: Callable[[Settings, Clock, Any], None] | None = None
    is_slow: bool = False

    def prepare(self, meter: Meter, settings: Settings, body: dict[str, Any]) -> requests.Request:
        """Parse a request, and refuse all that can be refused without touching the meter."""
        if self.needs and not meter.info.has(self.needs):
            raise meter.driver.lacks(self.needs)
        request = self.request.parse(body, meter.info)
        if self.check:
            self.check(settings, meter.clock, request)
        return request


def _archive(context: Context, request: requests.ArchiveRequest) -> Data:
    from agent.commands.archive import archive

    return archive(context, request)


def _report_data(context: Context, request: requests.ReportDataRequest) -> Data:
    from agent.commands.report_data import report_data

    return report_data(context, request)


def _verify(context: Context, request: requests.VerifyRequest) -> Data:
    from agent.commands.verify import verify

    return verify(context, request)


COMMANDS = {
    "read": Command(readings.read),
    "read_clock": Command(clock.read_clock, needs=Ability.CLOCK),
    "set_clock": Command(clock.set_clock, requests.SetClockRequest, Ability.CLOCK, clock.check_set_clock, is_slow=True),
    "archive": Command(_archive, requests.ArchiveRequest, is_slow=True),
    "report_data": Command(_report_data, requests.ReportDataRequest, Ability.ARCHIVE, is_slow=True),
    "parameters": Command(readings.parameters, requests.ParametersRequest, Ability.PARAMETERS, is_slow=True),
    "interruptions": Command(readings.interruptions, needs=Ability.INTERRUPTIONS, is_slow=True),
    "verify": Command(_verify, requests.VerifyRequest, is_slow=True),
}


def find_command(name: str) -> Command:
    if name not in COMMANDS:
        raise BadRequest(f'there is no command "{name[:60]}". {unknown(name[:60], [*COMMANDS, CANCEL])}')
    return COMMANDS[name]


def find_meter(meters: dict[str, Meter], meter_id: str) -> Meter:
    if meter_id not in meters:
        raise BadRequest(f'there is no meter "{meter_id[:60]}". {unknown(meter_id[:60], meters)}')
    return meters[meter_id]
