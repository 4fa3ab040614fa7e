"""The real agent on bad lines, with every published value compared to what the meters truly sent.

Run it with `make soak`. CI runs a short one, with `ARGS=--short`.
"""

import argparse
import contextlib
import random
import sys
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from agent.periods import Period
from agent.protocols import dcon as dcon_frames
from agent.protocols import modbus, us800_frames
from agent.simulator.echo import SimulatedEcho
from agent.simulator.ends import Terminal
from agent.simulator.faults import Faults
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.wire import Wire
from agent.simulator.world import Pipe
from tests.support.clocks import instant
from tests.support.configs import dcon, echo, us800, us800_4
from tests.support.mqtt import Broker, Listener
from tests.support.process import Agent, usage, write_config
from tests.support.shared_gateway import SecondMaster, SharedGateway
from tests.support.waiting import wait_for

RATES = dict.fromkeys(("lose", "flip", "cut", "pad", "late"), 0.04)
TIMEOUT = 0.05
ALL_FOUR = (1, 2, 3, 4)
# Each kind of bus: its simulated model, that model's options, its meters' settings and their interval.
KINDS = {
    "us800-4": (SimulatedUs8004, {}, [us800_4(address, ALL_FOUR) for address in (1, 2)], 1),
    "dcon": (SimulatedUs8004, {"dcon": True}, [dcon(1, ALL_FOUR)], 1),
    "us800": (SimulatedUs800, {}, [us800(1, (1, 2))], 2),
    "echo": (SimulatedEcho, {}, [echo()], 3),
    "echo-modbus": (SimulatedEcho, {"over_modbus": True}, [echo(address) for address in (1, 2, 3, 4)], 10),
}
NUMBERED = ("us800-4", "echo", "echo-modbus")  # the kinds that tell a serial number
# Buses behind a gateway, which stay plugged in: the kind, the lag, the timeout, and whether another master polls.
# The lag and that master last for every other round, so they also begin and end while the agent runs.
GATEWAYS = {
    "second-master": ("us800-4", 0, TIMEOUT, True),
    "second-master-dcon": ("dcon", 0, TIMEOUT, True),
    "steady-lag": ("us800-4", 1.5, None, False),
    "lag-beyond-timeout": ("us800-4", 8 * TIMEOUT, TIMEOUT, False),
    "lag-and-second-master": ("us800-4", 0.3, None, True),
}


class Witness:
    """Remembers every counter that a simulated meter has worked out for a reply."""

    def __init__(self, meter, kind, group, interval):
        self.meter, self.kind, self.group, self.interval = meter, kind, group, interval
        self.volumes, self.hours = defaultdict(set), set()
        self._counts, self._powered_hours = meter.counts, meter.powered_hours
        meter.counts, meter.powered_hours = self._note_counts, self._note_hours

    def vouches_for(self, channel, state):
        return (
            abs(state["flow"] / self.meter.pipes[channel - 1].mean - 1) < 1e-6
            and state["volume"] in self.volumes[channel]
            and state["run_time"] in self.hours
            and (state.get("problem", False), state.get("signal", 100)) == (False, 100)
        )

    def vouches_for_row(self, row):
        before, after = (self._counts(row["channel"], instant(row[key])) for key in ("start", "end"))
        return row["source"] == "agent" or (row["total"], row["volume"]) == (after / 1000, (after - before) / 1000)

    def _note_counts(self, channel, at):
        self.volumes[channel].add((counts := self._counts(channel, at)) / 1000)
        return counts

    def _note_hours(self, at):
        hours = self._powered_hours(at)
        ticks = {"us800": 100, "us800-4": 10_000, "dcon": 10_000}.get(self.kind, 60)
        self.hours.add(round(int(hours * ticks) / ticks, 4))
        return hours


@dataclass
class Result:
    exchanges: Counter = field(default_factory=Counter)
    checked: int = 0
    wrong: list = field(default_factory=list)
    delivered: Counter = field(default_factory=Counter)
    due: Counter = field(default_factory=Counter)
    recoveries: list = field(default_factory=list)
    usages: list = field(default_factory=list)


class Soak:
    def __init__(self, folder, buses, seed, gateways=tuple(GATEWAYS)):
        self._folder, self._seed = folder, seed
        self._lines, self._wires, self._witnesses = {}, {}, {}
        self._config = {"timezone": "UTC", "history": {"backfill_days": 1}, "buses": {}, "meters": {}}
        self._seen_at = defaultdict(list)
        self.result = Result()
        for number, kind in enumerate(buses):
            bus = f"{kind}-{number}"
            self._config["buses"][bus] = {"port": str(folder / bus), "baud": 115200, "timeout": TIMEOUT}
            self._lines[bus] = (kind, buses[:number].count(kind) % 2 == 1, self._add_meters(bus, kind, kind))
        self._gateways = {}
        for number, name in enumerate(gateways):
            bus, (kind, _, timeout, _) = f"{name}-{number}", GATEWAYS[name]
            faults = Faults(RATES, late_by=1.6 * TIMEOUT, seed=seed + number)
            gateway = SharedGateway(self._add_meters(bus, kind, name), exchange_time=0.002, faults=faults)
            self._config["buses"][bus] = {"port": gateway.port, "baud": 115200} | (
                {"timeout": timeout} if timeout else {}
            )
            self._gateways[gateway] = name

    def run(self, exchanges, calm_seconds):
        with contextlib.ExitStack() as stack:
            stack.callback(self._unplug)
            self._plug_in()
            for gateway in self._gateways:
                stack.enter_context(gateway)
            troubles = stack.enter_context(contextlib.ExitStack())
            self._begin_troubles(troubles)
            broker = stack.enter_context(Broker(self._folder))
            stack.enter_context(Listener(broker.port, "flowmeter2mqtt/#", on_message=self._check))
            agent = stack.enter_context(Agent(write_config(self._folder, self._config, broker.port)))
            self._await_every_bus(0)
            while self.result.exchanges.total() < exchanges:
                self._count_deliveries(calm_seconds)
                broker.kill()
                time.sleep(1)
                broker.start()
                self._await_every_bus(time.monotonic())
                self._unplug()
                time.sleep(3)
                self._plug_in()
                self.result.recoveries.append(self._await_every_bus(time.monotonic()))
                self._trade_ports()
                self._await_every_bus(time.monotonic())
                self.result.usages.append(usage(agent.process.pid))
                troubles.close()
                if len(self.result.usages) % 2 == 0:
                    self._begin_troubles(troubles)
            self.result.exchanges.update({name: len(gateway.heard) for gateway, name in self._gateways.items()})
            assert (agent.stop(), "Traceback" in agent.log) == (0, False), agent.log
        return self.result

    def _begin_troubles(self, troubles):
        hour = datetime.now(UTC).replace(minute=0, tzinfo=None) - timedelta(hours=30)
        requests = {
            "us800-4": [
                *(modbus.read_registers(1, 0x1F0 + 0x10 * channel, 7, bytes).request for channel in ALL_FOUR),
                us800_frames.read_total(1, 0, Period.HOUR, hour).request,
            ],
            "dcon": [dcon_frames.read(1, item).request for item in (0x01, 0xB3, 0xD7)],
        }
        for gateway, name in self._gateways.items():
            kind, gateway.lag, _, is_shared = GATEWAYS[name]
            troubles.callback(setattr, gateway, "lag", 0)
            if is_shared:
                troubles.enter_context(SecondMaster(gateway, requests[kind], apart=0.01))

    def _add_meters(self, bus, kind, group):
        model, options, meters, interval = KINDS[kind]
        simulated = []
        for settings in meters:
            # Each channel has a flow of its own. DCON's is large, so that its counters often carry.
            first = len(self._witnesses) * 4 + (5000 if kind == "dcon" else 50)
            flows = [(first + n) * (-1 if n == 1 else 1) for n in range(len(settings.get("channels", "1")))]
            meter = model(address=settings.get("address", 0), pipes=[Pipe(flow) for flow in flows], **options)
            meter.serial = first if model is SimulatedUs8004 else str(first)
            meter.installed = time.time() - 3 * 86400
            meter_id = f"{bus}_{meter.address}"
            self._witnesses[meter_id] = Witness(meter, kind, group, interval)
            number = {"serial": meter.serial} if kind in NUMBERED else {}  # it may be traded before it is learnt
            self._config["meters"][meter_id] = settings | {"bus": bus, "interval": interval} | number
            simulated.append(meter)
        return simulated

    def _trade_ports(self):
        """Look-alike adapters come back under each other's names, again and again."""
        chance = random.Random(self._seed)
        for is_traded in (True, False) * 3:
            time.sleep(chance.uniform(0, 2))
            self._unplug()
            self._plug_in(is_traded=is_traded)

    def _plug_in(self, *, is_traded=False):
        for bus, (kind, echoes, meters) in self._lines.items():
            if is_traded and kind in NUMBERED:
                alike = [theirs for other_kind, _, theirs in self._lines.values() if other_kind == kind]
                meters = alike[[theirs is meters for theirs in alike].index(True) - 1]
            self._seed += 1
            faults = Faults(RATES, late_by=1.6 * TIMEOUT, seed=self._seed)
            wire = Wire(meters, Terminal(self._folder / bus), baud=115200, is_paced=False, echoes=echoes, faults=faults)
            self._wires[bus] = wire.__enter__()

    def _unplug(self):
        while self._wires:
            bus, wire = self._wires.popitem()
            wire.__exit__()
            self.result.exchanges[self._lines[bus][0]] += len(wire.heard)

    def _check(self, message):
        match message.topic.split("/")[1:]:
            case [meter_id, channel, "state"]:
                verdicts = [self._witnesses[meter_id].vouches_for(int(channel), message.json)]
                self._seen_at[meter_id].append(message.at)
            case [meter_id, "state"] if meter_id != "agent":
                verdicts = [
                    (hours := message.json.get("powered_time")) is None or hours in self._witnesses[meter_id].hours
                ]
            case [meter_id, "history"]:
                verdicts = [self._witnesses[meter_id].vouches_for_row(row) for row in message.json["rows"]]
            case _:
                return
        self.result.checked += len(verdicts)
        if not all(verdicts):
            self.result.wrong.append(message)

    def _await_every_bus(self, since):
        def is_back(bus):
            return any(
                at[-1] > since for meter_id, at in list(self._seen_at.items()) if at and meter_id.startswith(f"{bus}_")
            )

        wait_for(lambda: all(map(is_back, self._lines)), 90)
        return time.monotonic() - since

    def _count_deliveries(self, seconds):
        start = time.monotonic()
        time.sleep(seconds)
        for meter_id, witness in self._witnesses.items():
            self.result.delivered[witness.group] += sum(
                start < at <= start + seconds for at in self._seen_at[meter_id][:]
            )
            self.result.due[witness.group] += len(witness.meter.pipes) * seconds / witness.interval


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exchanges", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--short", action="store_true", help="two buses of each kind, for about a minute")
    arguments = parser.parse_args()
    buses = ["us800-4"] * 16 + ["dcon"] * 4 + ["us800"] * 4 + ["echo"] * 2 + ["echo-modbus"] * 2
    with tempfile.TemporaryDirectory() as folder:
        if arguments.short:
            result = Soak(Path(folder), [*KINDS, *KINDS], arguments.seed).run(exchanges=2500, calm_seconds=10)
        else:
            result = Soak(Path(folder), buses, arguments.seed).run(arguments.exchanges, calm_seconds=60)
    print(f"exchanges: {result.exchanges.total()} {dict(result.exchanges)}")
    print(f"values checked: {result.checked}, wrong: {len(result.wrong)}", *result.wrong[:10], sep="\n")
    for kind, due in result.due.items():
        print(f"delivered, {kind}: {result.delivered[kind] / due:.1%}")
    print(f"all back after the ports' return: at most {max(result.recoveries):.1f} s, {len(result.recoveries)} times")
    for name in ("megabytes", "threads", "descriptors"):
        print(f"{name} after each round:", *(round(getattr(sample, name), 1) for sample in result.usages))
    goals = {
        "no value is wrong": not result.wrong,
        "over 300 values were checked": result.checked > 300,
        "over 80 % of Modbus polls are delivered": result.delivered["us800-4"] > 0.8 * result.due["us800-4"],
        "the threads do not grow in number": result.usages[-1].threads <= result.usages[0].threads,
    }
    return "\n".join(f"missed: {goal}" for goal, is_met in goals.items() if not is_met) or 0


if __name__ == "__main__":
    sys.exit(main())
