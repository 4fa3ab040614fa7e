import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from bisect import bisect
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from statistics import median

from agent.simulator.echo import SimulatedEcho
from agent.simulator.world import Pipe
from tests.measure.bench.ledger import ledger, migration
from tests.measure.bench.modems import modems
from tests.measure.bench.page import page
from tests.measure.bench.rig import RemoteLine, bench_config, exchange_limit, gap, sweep_limit, us800_4s
from tests.support.configs import config, echo
from tests.support.mqtt import Broker, Listener
from tests.support.process import Agent, usage, write_config
from tests.support.waiting import wait_for

NO_PAUSE = 0.001


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def stolen_seconds():
    """On a virtual machine, other guests can spoil a measurement."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def sweep_over_limit(heard, baud):
    """The limit counts every frame on the wire. After a start, the agent adds one for its history to each sweep."""

    def limit(request):
        reply_size = len(request) if request.startswith(b"#") else 5 + 2 * request[5]
        return exchange_limit(len(request) + reply_size, baud)

    starts = [index for index, frame in enumerate(heard) if frame.request[:4] == b"\1\3\2\0"]
    return median(
        (heard[end].at - heard[start].at) / sum(limit(frame.request) for frame in heard[start:end])
        for start, end in pairwise(starts)
    )


def measure_sweeps(label, pid, line, broker, folder):
    time.sleep(3 + 2 * sweep_limit(16, line.baud))
    subscribe = ["mosquitto_sub", "-h", "127.0.0.1", "-p", broker.port, "-R", "-t", "+/+/+/state", "-F", "%U %t"]
    with (folder / "arrivals").open("w") as arrivals, running(subscribe, stdout=arrivals):
        line.take_heard()
        before = usage(pid)
        time.sleep(max(10, 6 * sweep_limit(16, line.baud)))
        after, heard = usage(pid), line.take_heard()
    reply_ends = defaultdict(list)
    for frame, following in pairwise(heard):
        topic = f"flowmeter2mqtt/m{frame.request[0]}/{frame.request[3] // 16 + 1}/state"
        reply_ends[topic].append(following.at - following.silence + time.time() - time.monotonic())
    arrived = (text.split() for text in (folder / "arrivals").read_text().splitlines()[:-1])
    delays = [
        float(at) - reply_ends[topic][i - 1] for at, topic in arrived if (i := bisect(reply_ends[topic], float(at)))
    ]
    short = sum(frame.silence < gap(line.baud) for frame in heard)
    print(
        f"{label} at {line.baud} baud: sweep {sweep_over_limit(heard, line.baud):.3f} of the wire's limit, "
        f"last byte to subscriber {1e3 * median(delays):.2f} ms, "
        f"{1e6 * (after.seconds - before.seconds) / len(heard):.0f} µs an exchange, {after.megabytes:.1f} MB, "
        f"{short} silences too short"
    )


def sweeps(folder, broker):
    for baud in (9600, 115200):
        with RemoteLine(us800_4s(16), baud) as line:
            for label in ("plain loop", "bare loop"):
                script = Path(__file__).with_name(f"{label.replace(' ', '_')}.py")
                with running([sys.executable, script, line.port, baud, broker.port, 16]) as loop:
                    measure_sweeps(label, loop.pid, line, broker, folder)
            with Agent(write_config(folder, bench_config([line], 16, NO_PAUSE), broker.port)) as agent:
                measure_sweeps("agent", agent.process.pid, line, broker, folder)


def idle(folder, broker):
    for meters in (1, 16):
        with RemoteLine(us800_4s(meters), 9600) as line, Listener(broker.port, "+/+/+/state") as mqtt:
            path, launched = write_config(folder, bench_config([line], meters, 10), broker.port), time.monotonic()
            with Agent(path) as agent:
                first = wait_for(lambda mqtt=mqtt: [message for message in mqtt.messages if not message.retain])[0]
                time.sleep(8)
                before = usage(agent.process.pid)
                time.sleep(30)
                share = (usage(agent.process.pid).seconds - before.seconds) / 30
        print(
            f"{meters} meters every 10 s: first reading {first.at - launched:.2f} s after launch, {share:.3%} of a core"
        )


def archives(folder, broker):
    everything = {"period": "hour", "from": "2001-01-01"}
    for label, meters, baud, request in (
        ("US800-4, full hourly depth of one channel", us800_4s(1), 115200, everything | {"channels": [1]}),
        ("US800-4, full daily depth of four channels", us800_4s(1), 9600, everything | {"period": "day"}),
        ("ЭХО-Р, full hourly depth", [SimulatedEcho(pipes=[Pipe(5)])], 9600, everything),
    ):
        is_echo = isinstance(meters[0], SimulatedEcho)
        with RemoteLine(meters, baud) as line, Listener(broker.port, "+/+/response/+") as mqtt:
            settings = config(line, {"m1": echo()}, interval=3600) if is_echo else bench_config([line], 1, 3600)
            with Agent(write_config(folder, settings, broker.port)):
                time.sleep(4)
                line.take_heard()
                started = time.monotonic()
                mqtt.send("m1", "archive", {"id": 1, **request})
                wait_for(lambda mqtt=mqtt: any(b'"status":"ok"' in m.payload[:30] for m in mqtt.messages[-1:]), 300)
                seconds, heard = mqtt.messages[-1].at - started, line.take_heard()
        limit = sum(exchange_limit(len(frame.request) + len(meters[0].answer(frame.request)), baud) for frame in heard)
        print(f"{label} at {baud} baud: {seconds:.0f} s, {seconds / limit:.3f} of the wire's limit")


def lines_of_16(stack, count):
    return [stack.enter_context(RemoteLine(us800_4s(16, first_serial=1000 * (n + 1)), 9600)) for n in range(count)]


def first_minute(folder, broker):
    """The default interval and backfill, from the first reading on. History fills all the time that polls leave."""
    for buses in (1, 10):
        with contextlib.ExitStack() as stack:
            lines, own_folder = lines_of_16(stack, buses), Path(tempfile.mkdtemp(dir=folder))
            settings = bench_config(lines, 16, 10) | {"history": {}}
            agent = stack.enter_context(Agent(write_config(own_folder, settings, broker.port)))
            wait_for(lines[0].take_heard)
            before = usage(agent.process.pid)
            time.sleep(60)
            after, exchanges = usage(agent.process.pid), sum(len(line.take_heard()) for line in lines)
        each = 1e6 * (after.seconds - before.seconds) / exchanges
        print(f"{buses} × 16 meters, first minute: {exchanges} exchanges, {each:.0f} µs each, {after.megabytes:.1f} MB")


def scale(folder, broker):
    for buses in (1, 10):
        with contextlib.ExitStack() as stack:
            lines = lines_of_16(stack, buses)
            agent = stack.enter_context(Agent(write_config(folder, bench_config(lines, 16, NO_PAUSE), broker.port)))
            time.sleep(10)
            for line in lines:
                line.take_heard()
            before = usage(agent.process.pid)
            time.sleep(15)
            after, heard = usage(agent.process.pid), [line.take_heard() for line in lines]
        slowest = max(sweep_over_limit(frames, 9600) for frames in heard)
        each = 1e6 * (after.seconds - before.seconds) / sum(map(len, heard))
        print(f"{buses} × 16 meters: slowest sweep {slowest:.3f}, {each:.0f} µs an exchange, {after.megabytes:.1f} MB")


def many_agents(folder, broker):
    bases = [f"{site}{joint}{n}" for site in ("plant", "Plant") for joint in ("/", "_", "-", " ", "") for n in (1, 2)]
    with contextlib.ExitStack() as stack:
        mqtt, agents = stack.enter_context(Listener(broker.port)), []
        for index, base in enumerate(bases):
            line = stack.enter_context(RemoteLine(us800_4s(1), 9600))
            settings = bench_config([line], 1, 2) | {"mqtt": {"base_topic": base}}
            agents.append(stack.enter_context(Agent(write_config(folder, settings, broker.port, f"agent{index}"))))
        wait_for(lambda: all(len(mqtt.on(f"/{base}/m1/1/state")) > 3 for base in bases), 90)
        configs = {message.topic: json.loads(message.payload) for message in mqtt.on("/homeassistant/device/+/config")}
        entities = [entity for device in configs.values() for entity in device["components"].values()]
        clashes = sum(len(entities) - len({e[key] for e in entities}) for key in ("unique_id", "default_entity_id"))
        troubled = sum("WARNING" in agent.log or "removed" in agent.log for agent in agents)
    print(
        f"{len(bases)} agents: {len(configs)} devices, {len(entities)} entities, {clashes} clashes, {troubled} warned"
    )


PARTS = {
    part.__name__: part
    for part in (sweeps, idle, archives, first_minute, scale, many_agents, modems, page, ledger, migration)
}

if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"No part {', '.join(unknown)}. Choose from: {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch)) as own_broker:
            stolen, began = stolen_seconds(), time.monotonic()
            PARTS[name](Path(scratch), own_broker)
            print(f"  (the hypervisor took {(stolen_seconds() - stolen) / (time.monotonic() - began):.1%} of a core)")
