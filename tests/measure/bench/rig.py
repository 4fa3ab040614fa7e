"""Paced lines, each in a process of its own so that measuring does not slow them."""

import contextlib
import multiprocessing
import time
from pathlib import Path

from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.wire import Wire
from agent.simulator.world import Pipe
from tests.support.configs import us800_4


def gap(baud):
    """Modbus's silence before every frame."""
    return 0.00175 if baud > 19200 else 3.5 * 11 / baud


def exchange_limit(size, baud):
    """The least seconds for a request and a reply of that many bytes together."""
    return size * 10 / baud + 2 * gap(baud)


def us800_4s(count, days_in_service=400, first_serial=1000):
    installed = time.time() - days_in_service * 86400
    pipes = [Pipe(10 + channel, 5) for channel in range(4)]
    return [
        SimulatedUs8004(address=address, serial=first_serial + address, pipes=pipes, installed=installed)
        for address in range(1, count + 1)
    ]


def bench_config(lines, meters_each, interval):
    return {
        "interval": interval,
        "timezone": "UTC",
        "history": {"backfill_days": 0},
        "buses": {f"b{index}": {"port": line.port, "baud": line.baud} for index, line in enumerate(lines)},
        "meters": {
            f"m{100 * index + address}": us800_4(address, (1, 2, 3, 4), bus=f"b{index}")
            for index in range(len(lines))
            for address in range(1, meters_each + 1)
        },
    }


def sweep_limit(meters, baud):
    return meters * (4 * exchange_limit(8 + 19, baud) + exchange_limit(8 + 9, baud))


class RemoteLine(contextlib.AbstractContextManager):
    def __init__(self, meters, baud):
        self.baud = baud
        self._pipe, far_end = multiprocessing.Pipe()
        self._process = multiprocessing.Process(target=_serve, args=(far_end, meters, baud), daemon=True)
        self._process.start()
        self.port = self._pipe.recv()

    def take_heard(self):
        """The requests since the last call."""
        self._pipe.send(None)
        return self._pipe.recv()

    def __exit__(self, *exception):
        self._process.kill()
        self._process.join()


def _serve(pipe, meters, baud):
    with contextlib.suppress(OSError):
        Path("/proc/self/timerslack_ns").write_text("1")
    with Wire(meters, baud=baud) as wire:
        pipe.send(wire.port)
        while pipe.recv() is None:
            pipe.send([wire.heard.popleft() for _ in range(len(wire.heard))])
