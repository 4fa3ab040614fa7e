"""A gateway that takes any number of clients and copies every reply to all of them, and another program on it.

They run in real time, for the soak. Tests use `MemoryGateway`.
"""

import contextlib
import queue
import select
import socket
import threading
import time
from collections import deque

from agent.simulator.faults import Faults


class SharedGateway:
    baud = 115200

    def __init__(self, meters, *, exchange_time=0.01, lag=0.0, faults=None):
        """The line carries one exchange at a time. `lag` is the network's, which holds up nobody else."""
        self.meters, self.lag, self.faults = meters, lag, faults or Faults()
        self.heard = deque(maxlen=100_000)
        self._exchange_time = exchange_time
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = self._listener.getsockname()
        self.port = f"socket://127.0.0.1:{self.address[1]}"
        self._clients, self._outgoing, self._closing = [], queue.PriorityQueue(), threading.Event()
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._serve, self._send)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception):
        self._closing.set()
        for thread in self._threads:
            thread.join()
        for end in (self._listener, *self._clients):
            end.close()

    def _serve(self):
        while not self._closing.is_set():
            for end in select.select([self._listener, *self._clients], (), (), 0.05)[0]:
                if end is self._listener:
                    self._clients.append(end.accept()[0])
                    self._clients[-1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                elif not (request := _receive(end)):
                    self._clients.remove(end)
                    end.close()
                else:
                    self._carry(request)

    def _carry(self, request):
        self.heard.append(request)
        time.sleep(self._exchange_time)
        for meter in self.meters:
            if reply := meter.answer(request):
                for pause, piece in self.faults.apply(reply):
                    self._outgoing.put((time.monotonic() + self.lag + pause, piece))

    def _send(self):
        while not self._closing.is_set():
            with contextlib.suppress(queue.Empty):
                due, piece = self._outgoing.get(timeout=0.05)
                if (wait := due - time.monotonic()) > 0:
                    self._outgoing.put((due, piece))
                    time.sleep(min(wait, 0.01))
                    continue
                for client in self._clients[:]:
                    with contextlib.suppress(OSError):
                        client.send(piece, socket.MSG_DONTWAIT)


class SecondMaster:
    def __init__(self, gateway, requests, *, every=1.0, apart=0.03):
        """Sends the requests `apart` seconds from each other, once in `every` seconds."""
        self._socket = socket.create_connection(gateway.address)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._poll, args=(requests, every, apart), daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._closing.set()
        self._thread.join()
        self._socket.close()

    def _poll(self, requests, every, apart):
        while not self._closing.wait(max(0.0, every - apart * len(requests))):
            for request in requests:
                self._socket.send(request)
                time.sleep(apart)
                _receive(self._socket)


def _receive(end):
    try:
        return end.recv(65536, socket.MSG_DONTWAIT)
    except OSError:
        return b""
