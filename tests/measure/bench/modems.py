"""A hundred slow modems on one agent, and the traffic that polling costs a modem."""

import contextlib
import socket
import struct
import time
from itertools import pairwise
from statistics import median

from agent.simulator.broker import free_port
from agent.simulator.echo import SimulatedEcho
from agent.simulator.modem import Modem
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.wire import Wire
from agent.simulator.world import Pipe
from tests.support.configs import config, echo, us800_4
from tests.support.mqtt import Listener
from tests.support.process import Agent, usage, write_config
from tests.support.waiting import wait_for

COUNT, LAG, INTERVAL = 100, 2.0, 30
HEADERS = 52  # bytes: IPv4, and TCP with time stamps
MONTH = 30 * 86400
KINDS = {
    "US800-4, four channels": us800_4(1, (1, 2, 3, 4)),
    "US800-4, one channel": us800_4(),
    "ЭХО": echo(),
}


def modems(folder, broker):
    with contextlib.ExitStack() as stack:
        agent_port, kinds = free_port(), [list(KINDS.values())[n % len(KINDS)] for n in range(COUNT)]
        lines = [stack.enter_context(_line(agent_port, number, kind)) for number, kind in enumerate(kinds)]
        buses = {
            f"b{n}": {"port": line.port, "greeting": line.end.imei, "heartbeat": line.end.heartbeat.hex()}
            for n, line in enumerate(lines)
        }
        meters = {f"m{n}": kind | {"bus": f"b{n}"} for n, kind in enumerate(kinds)}
        mqtt, launched = stack.enter_context(Listener(broker.port, "+/+/+/state")), time.monotonic()
        settings = config(lines[0], meters, buses=buses, interval=INTERVAL)
        agent = stack.enter_context(Agent(write_config(folder, settings, broker.port)))
        wait_for(lambda: len({m.topic.split("/")[1] for m in mqtt.messages[:]}) == COUNT, 180, lambda: agent.log)
        print(f"{COUNT} modems with a lag of {LAG:g} s: all read {time.monotonic() - launched:.0f} s after launch")

        time.sleep(3 * INTERVAL)  # the first sweeps also read what is needed only once
        polls, before, started = 4, usage(agent.process.pid), time.monotonic()
        traffic = [_traffic(line) for line in lines]
        time.sleep(polls * INTERVAL)
        after = usage(agent.process.pid)
        traffic = [_traffic(line) - earlier for line, earlier in zip(lines, traffic, strict=True)]
        readings = [mqtt.on(f"m{n}/1/state") for n in range(COUNT)]
        gaps = [b.at - a.at for messages in readings for a, b in pairwise(messages) if a.at > started]
        wrong = sum(m.json["volume"] != 1000 + n for n, messages in enumerate(readings) for m in messages)
        print(
            f"{after.megabytes:.1f} MB, {after.threads} threads, {after.descriptors} descriptors, "
            f"{(after.seconds - before.seconds) / (polls * INTERVAL):.1%} of a core; "
            f"a reading every {median(gaps):.1f} s, at worst {max(gaps):.1f} s; "
            f"{wrong} wrong of {sum(map(len, readings))}; "
            f"{sum(line.end.calls for line in lines)} calls, {agent.log.count('WARNING')} warnings"
        )
    for index, label in enumerate(KINDS):
        each = median(traffic[index :: len(KINDS)]) / polls
        months = ", ".join(f"{each * MONTH / every / 1e6:.1f} MB at {every} s" for every in (10, 60, 300, 3600))
        print(f"{label}: {each:.0f} bytes a poll; a month is {months}")


def _line(agent_port, number, kind):
    pipes = [Pipe(0, jumps=[(0, 1000 * (1000 + number))])]
    if kind["model"] == "echo":
        meter = SimulatedEcho(pipes=pipes, serial=str(1000 + number), lag=LAG)
    else:
        meter = SimulatedUs8004(pipes=4 * pipes, serial=1000 + number, lag=LAG)
    # No heartbeats of its own, so that the traffic is the polls' alone.
    modem = Modem(("127.0.0.1", agent_port), str(860000000000000 + number), heartbeat_every=86400)
    return Wire([meter], modem, is_paced=False)


def _traffic(line):
    """Bytes both ways, with the headers of every segment that the kernel has counted, bare acknowledgements too."""
    info = line.end.connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 144)
    bytes_out, bytes_in, segments_out, segments_in = struct.unpack_from("QQII", info, 120)
    return bytes_out + bytes_in + HEADERS * (segments_out + segments_in)
