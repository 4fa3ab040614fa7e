"""The order in which a port is searched: point to point first, then each baud rate, or a modem's one call."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from pydantic import ValidationError

from agent.bus.connector import OpenPort, open_port
from agent.bus.modems.greeting import IRZ_HEARTBEAT
from agent.bus.ports.diagnosis import host_suspects
from agent.cli.scan.scanner import POINT_TO_POINT_BAUD, Found, Scanner
from agent.clock import Clock
from agent.config.mistakes import describe
from agent.errors import BadRequest, Failure, PortUnavailable
from agent.language import Text
from agent.meters.registry import DRIVERS, GATEWAY_PROBES
from agent.settings import BusSettings
from agent.settings.spelling import before_password

_BAUDS = (9600, 19200, 4800, 2400, 38400, 57600, 115200, 1200, 600, 300)  # likeliest first
_TIMEOUT, _GATEWAY_TIMEOUT, _MODEM_TIMEOUT = 0.15, 0.35, 4.0
USUAL_ADDRESSES = (*range(1, 17), 0)


class FoundBus(NamedTuple):
    """The keys of a bus's table, and the meters that answered with them."""

    keys: dict[str, object]
    meters: list[Found]


@dataclass
class Search:
    """One search of a port, which `scan` and `setup` share."""

    port: str
    say: Callable[[str], None]
    show_progress: Callable[[int, float | None], None]  # a baud rate, and the share done or None to hide it
    addresses: Sequence[int] = USUAL_ADDRESSES
    bauds: Sequence[int] = ()
    options: Mapping[str, object] = field(default_factory=dict)  # keys of the bus
    timeout: float | None = None
    model_options: Sequence[str] = ()  # keys to switch on, for the models that have them
    wants_clocks: bool = False
    modem_wait: float = 60.0
    may_skip_weighing: bool = False  # by Ctrl+C
    clock: Clock = field(default_factory=Clock)
    open_port: OpenPort = open_port

    def run(self) -> FoundBus:
        """Return what was found. Raise Failure, with what to try, if nothing was."""
        if self.port.startswith("listen://"):
            return self._through_a_modem()
        with self._scanner(bus := self._bus(POINT_TO_POINT_BAUD, parity=None)) as scanner:
            if found := self._find_alone(scanner):
                return FoundBus(bus, found)
        # A raw gateway has its own rate, which this end cannot change.
        *others, last = self.bauds or (_BAUDS[:1] if self.port.startswith("socket://") else _BAUDS)
        for baud in others:
            with self._scanner(bus := self._bus(baud)) as scanner:
                if found := self._find_addressed(scanner, baud):
                    return FoundBus(bus, found)  # A line has one rate.
        with self._scanner(bus := self._bus(last)) as scanner:
            return FoundBus(bus, self._find_addressed(scanner, last) or self._give_up(scanner))

    def _through_a_modem(self) -> FoundBus:
        """Search within one call, as a modem may take minutes to dial again."""
        baud, irz = (self.bauds or _BAUDS)[0], {"heartbeat": IRZ_HEARTBEAT.hex(" ").upper()}
        bus = self._bus(baud)
        with self._scanner(irz | bus) as scanner:
            dial_in = scanner.line.dial_in
            assert dial_in is not None, "the port listens"
            dial_in.await_call(self.modem_wait, self.say)
            greeting = dial_in.keep_to_caller()
            name = before_password(str(bus.pop("greeting"))).strip() if "greeting" in bus else greeting.name
            if name:
                bus["greeting"] = name
            self.say(Text("scan.greeting", greeting=name) if name else Text("scan.no_greeting"))
            found = self._find_alone(scanner) or self._find_addressed(scanner, baud) or self._give_up(scanner)
        if greeting.is_irz:
            bus.setdefault("heartbeat", irz["heartbeat"])
        return FoundBus(bus, found)

    def _find_alone(self, scanner: Scanner) -> list[Found]:
        self.say(Text("scan.point_to_point", port=self.port))
        return [alone] if (alone := scanner.find_point_to_point()) else []

    def _find_addressed(self, scanner: Scanner, baud: int) -> list[Found]:
        found = []
        for meter in scanner.find_addressed(self.addresses, lambda share: self.show_progress(baud, share)):
            self.show_progress(baud, None)
            driver = meter.driver
            self.say(Text("scan.found", model=meter.nameplate.model, address=driver.address, protocol=driver.protocol))
            found.append(meter)
            if not self.timeout:
                scanner.fit_timeout_to_lag()
        self.show_progress(baud, None)
        self._weigh(scanner, found)
        return found

    def _weigh(self, scanner: Scanner, found: list[Found]) -> None:
        key = "scan.weighing_skippable" if self.may_skip_weighing else "scan.weighing"
        try:
            scanner.weigh(found, lambda how: self.say(Text(key, how=how)))
        except KeyboardInterrupt:
            if not self.may_skip_weighing:
                raise

    def _give_up(self, scanner: Scanner) -> NoReturn:
        cure = scanner.line.diagnose(*self.addresses, reads=GATEWAY_PROBES) or Text("scan.check_the_line")
        message = Text("scan.nobody", port=self.port, cure=cure)
        for suspect in host_suspects(self.port):
            message = Text("format.sentences", first=message, second=suspect)
        raise Failure(message)

    def _bus(self, baud: int, **changes: object) -> dict[str, object]:
        keys = {"port": self.port, "baud": baud, **self.options, **changes}
        return {key: value for key, value in keys.items() if value is not None}

    @contextlib.contextmanager
    def _scanner(self, bus: Mapping[str, object]) -> Iterator[Scanner]:
        scanner = Scanner(
            self._settings(bus),
            self.clock,
            self.open_port,
            model_options=self.model_options,
            wants_clocks=self.wants_clocks,
        )
        try:
            yield scanner
        except PortUnavailable as failure:  # A gateway in another mode may hang up on our frames.
            cause = scanner.line.diagnose(*self.addresses, reads=GATEWAY_PROBES)
            raise type(failure)(cause or str(failure)) from failure
        finally:
            scanner.close()
            for remark in dict.fromkeys(scanner.remarks):
                self.say(Text("scan.note", remark=remark))

    def _settings(self, bus: Mapping[str, object]) -> BusSettings:
        settings = bus_settings({**bus, "timeout": self.timeout})
        usual = _MODEM_TIMEOUT if settings.is_dial_in else _GATEWAY_TIMEOUT if settings.is_remote else _TIMEOUT
        # Some meters expect a second stop bit, which is only a pause to the others.
        expected = max(driver.stop_bits for driver in DRIVERS if settings.baud >= driver.bauds[0])
        stop_bits = expected if settings.parity == "none" else 1
        return settings.model_copy(update={"timeout": settings.timeout or usual, "stop_bits": stop_bits})


def bus_settings(keys: Mapping[str, object]) -> BusSettings:
    """Check a bus's keys as they came from the command line."""
    try:
        return BusSettings.model_validate(keys)
    except ValidationError as invalid:
        raise BadRequest("; ".join(f"{e['loc'][0]} {describe(e, ())}" for e in invalid.errors())) from None
