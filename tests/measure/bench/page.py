"""The page and the report on sixty-four channels over ten years, and what visitors cost the polls."""

import contextlib
import multiprocessing
import socket
import threading
import time
from collections import Counter, defaultdict
from datetime import date
from itertools import cycle, pairwise
from statistics import median

from agent.config.load import load
from agent.periods import HOUR
from agent.simulator.broker import free_port
from tests.measure.bench.ledger import HOURS, fill
from tests.measure.bench.rig import RemoteLine, bench_config, us800_4s
from tests.support.mqtt import Listener
from tests.support.process import Agent, run_command, usage, write_config
from tests.support.visitor import Visitor
from tests.support.waiting import wait_for

INTERVAL = 5
YEAR = date.today().year - 5
PATHS = [
    "/",
    "/api/meters",
    *(f"/meters/m9?period={period}&at={YEAR}-03-05" for period in ("hour", "day", "month")),
    *(f"/meters/m9/report.{form}?month={YEAR}-03" for form in ("html", "xlsx")),
]
LARGEST = [
    f"/meters/m9/report.xlsx?from={YEAR}-07-01&to={YEAR}-09-30",
    *(f"/meters/m9/report.{form}?from={YEAR}-03-01&to={YEAR}-03-07&period=hour" for form in ("html", "xlsx")),
]


def besiege(port, seconds, results):
    """Twenty clients ask without a pause, and fifty connect and stall."""
    until, statuses = time.monotonic() + seconds, Counter()

    def hammer(first):
        for path in cycle([*PATHS, *LARGEST][first:] + PATHS):
            if time.monotonic() > until:
                return
            statuses[Visitor(port).get(path).status] += 1

    def stall():
        while time.monotonic() < until:
            with socket.create_connection(("127.0.0.1", port), seconds) as connection, contextlib.suppress(OSError):
                connection.sendall(b"GET / HTTP/1.1\r\nHo")
                connection.recv(1)

    threads = [threading.Thread(target=hammer, args=[n % 10]) for n in range(20)]
    for thread in (*threads, *(threading.Thread(target=stall, daemon=True) for _ in range(50))):
        thread.start()
    for thread in threads:
        thread.join()
    results.put(dict(statuses))


def timed(action):
    started = time.monotonic()
    action()
    return time.monotonic() - started


def lateness(messages):
    times = defaultdict(list)
    for message in messages:
        times[message.topic].append(message.at)
    return max(later - earlier for own in times.values() for earlier, later in pairwise(own)) - INTERVAL


def page(folder, broker):
    meters, port = us800_4s(16, days_in_service=3700), free_port()
    with RemoteLine(meters, 9600) as line:
        config = bench_config([line], 16, INTERVAL) | {"clock": {"trust_host": True}, "web": {"listen": port}}
        path = write_config(folder, config, broker.port)
        fill(load(path), meters, HOURS, int(time.time()) // HOUR * HOUR)
        for form in ("xlsx", "html", "csv"):
            arguments = ("report", "m9", "--config", path, "--month", f"{YEAR}-03", "--output", folder / f"a.{form}")
            times = [timed(lambda own=arguments: run_command(*own).check_returncode()) for _ in range(5)]
            print(f"report of four channels as {form}: {median(times):.2f} s")
        with Agent(path) as agent, Listener(broker.port, "+/+/+/state") as mqtt:
            agent.await_log("the page is at")
            visitor = Visitor(port)
            wait_for(
                lambda: time.sleep(1) or all(m["history_until"] for m in visitor.get("/api/meters").json.values()), 600
            )
            time.sleep(40)  # for the look at each meter's archive
            for own in (*PATHS, *LARGEST):
                first, *rest = (timed(lambda own=own: visitor.page(own)) for _ in range(6))
                print(f"{own}: {median(rest):.3f} s, and {first:.3f} s the first time")
            mqtt.messages.clear()
            time.sleep(4 * INTERVAL)
            print(f"with no visitor a poll is at most {lateness(mqtt.messages[:]):.3f} s late")
            siege = multiprocessing.get_context("spawn")
            (visitors := siege.Process(target=besiege, args=(port, 40, results := siege.Queue()))).start()
            most = 0.0
            while visitors.is_alive():
                most = max(most, usage(agent.process.pid).megabytes)
                time.sleep(0.2)
            print(f"under siege {lateness(mqtt.messages[:]):.3f} s, in at most {most:.1f} MB, with {results.get()}")
