"""Why a meter gives nothing, and what to do about it."""

from agent.bus.ports.diagnosis import host_suspects
from agent.errors import ExchangeFailure, NoReply, PortUnavailable
from agent.polling.meter import Meter


def explain_silence(meter: Meter, failure: ExchangeFailure) -> str:
    """The caller holds the bus's turn, as the link may be probed."""
    line, driver = meter.bus.line, meter.driver
    if warnings := line.warnings(meter.id):
        return f"{failure}: {'; '.join(warnings)}."
    address = driver.address if driver.protocol == "modbus" else None
    if not line.has_answered and (cause := line.connector.diagnose(address)):
        return f"{failure}. {cause}"
    if isinstance(failure, PortUnavailable):
        return str(failure)
    if isinstance(failure, NoReply):
        cure = "Check its power, the wires (try swapping A and B), and its address, protocol and baud rate."
    else:
        cure = "Check the model and the baud rate, termination and bias, and that no other meter has its address."
    return " ".join([f"{failure}. {cure}", *host_suspects(meter.bus.port)])
