"""The page's port, and the real server behind it."""

import re
import socket
from types import SimpleNamespace

import pytest

from agent.config.mistakes import ConfigError
from agent.simulator.broker import free_port
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import config, echo, us800_4
from tests.support.months import make_meter, may
from tests.support.visitor import Visitor


def test_the_agent_serves_its_page_within_limits_and_logs_no_password(real_wire, agent, mqtt):
    port = free_port()
    web = {"listen": f"127.0.0.1:{port}", "password": "па:роль"}
    running = agent(config(real_wire(SimulatedUs8004(pipes=[Pipe(5)])), {"m": us800_4()}, interval=3600, web=web))
    running.await_log("the page is at")
    mqtt.state("m/1/state")
    owner = Visitor(port, "па:роль")
    assert "Flow, m³/h" in owner.page("/").text
    assert (Visitor(port).get("/").status, Visitor(port, "guess").get("/").status) == (401, 401)
    assert (owner.get("/", "HEAD").body, owner.get("/", "POST").status) == (b"", 405)
    assert (owner.get("/meters/%FF").status, owner.get("/static/../app.py").status) == (404, 404)
    assert owner.get("/", "POST", **{"Content-Length": "2000"}).status == 413
    assert owner.get("/", Cookie="x" * 17_000).status == 431
    assert "a wrong password for the page came from 127.0.0.1" in running.log
    assert not re.search("guess|роль", running.log)


def test_a_port_that_is_taken_costs_no_reading_and_is_tried_again(wire, site, stack, monkeypatch, caplog):
    served = []

    def create_server(app, sockets, **limits):
        """Make a server that returns at once, since the site runs every job in this thread."""
        listener = stack.enter_context(*sockets)
        return SimpleNamespace(run=lambda: served.append(listener.getsockname()))

    monkeypatch.setattr("agent.web.server.create_server", create_server)
    monkeypatch.setattr("agent.web.server.shield_polls_from_pages", lambda: None)  # It would tune the tests' process.
    with socket.create_server(("127.0.0.1", 0)) as other:
        host, port = other.getsockname()
        running = site(wire(make_meter("us800-4", may(2))), us800_4(), steps=False, web={"listen": f"{host}:{port}"})
        running.run_for(35)
        assert running.consumers.state("m/1/state")["volume"]
        assert (served, caplog.text.count("cannot serve the page")) == ([], 1)
    running.run_for(10)
    assert served == [(host, port)]


@pytest.mark.parametrize(
    ("web", "mistake"),
    [
        ({"listen": "0.0.0.0:8080"}, "web.password: is missing"),
        ({"listen": "[::]:8080", "password": ""}, "web.password: is missing"),
        ({"listen": "0.0.0.0:8080", "password_file": "/dev/null"}, "web.password_file: is empty"),
        ({"listen": "0.0.0.0"}, "web.listen: must be an IP address and a port"),
        ({"pasword": "x"}, 'Did you mean "password"'),
    ],
)
def test_a_page_that_anyone_could_open_is_refused(make_settings, web, mistake):
    with pytest.raises(ConfigError, match=mistake):
        make_settings({"buses": {"a": {"port": "/dev/null"}}, "meters": {"m": echo()}, "web": web})
