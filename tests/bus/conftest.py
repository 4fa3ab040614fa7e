"""Fixtures for the tests of lines. Those of polling use them too."""

import random
import socket

import pytest

from agent.bus.connector import Connector
from agent.clock import Clock
from tests.support.clocks import MovableClock
from tests.support.memory_wire import opener


@pytest.fixture(autouse=True)
def _seeded_pauses():
    """The pauses of proofs and retries are random, and every run of a test is to be the same."""
    random.seed(0)


@pytest.fixture
def no_broker(stack):
    """A port that is ours and refuses connections. A command on a gateway looks for a running agent there."""
    reserved = stack.enter_context(socket.socket())
    reserved.bind(("127.0.0.1", 0))
    return reserved.getsockname()[1]


@pytest.fixture
def make_settings(make_settings, no_broker):
    return lambda config: make_settings({"mqtt": {"host": "127.0.0.1", "port": no_broker}} | config)


@pytest.fixture
def cli_on(cli, monkeypatch):
    """Runs a command line whose ports are these lines in memory, on moved time."""

    def run(lines, *arguments):
        with monkeypatch.context() as patch:
            for name in ("monotonic", "sleep", "wait"):
                patch.setattr(Clock, name, getattr(MovableClock, name))
            patch.setattr(Clock, "now", lambda clock: lines[0].meters[0].clock.now())
            patch.setattr(Connector, "_new_port", lambda connector: opener(*lines)(connector._settings))
            return cli(*arguments)

    return run
