"""The way to Home Assistant's websocket, against a server that only logs a client in."""

import json
import socket
import ssl
import subprocess
import threading
from http import HTTPStatus

import pytest
from websockets.sync.server import serve

from agent.homeassistant.api import HomeAssistant, HomeAssistantUnavailable
from agent.mqtt.client.connect import connect_as_visitor
from agent.mqtt.client.session import BrokerUnavailable
from agent.settings import HomeAssistantSettings, MqttSettings
from tests.support.mqtt import Broker, needs_mosquitto


def log_in(client):
    client.send(json.dumps({"type": "auth_required", "ha_version": "2026.2.3"}))
    for answer in ({"type": "auth_ok"}, {"success": True, "result": {"is_admin": True}}):
        client.recv()
        client.send(json.dumps(answer))


@pytest.fixture
def server(stack):
    def start(path="/api/websocket", context=None):
        def route(client, request):
            return None if request.path == path else client.respond(HTTPStatus.NOT_FOUND, "")

        listener = socket.create_server(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        running = stack.enter_context(serve(log_in, sock=listener, ssl=context, process_request=route))
        threading.Thread(target=running.serve_forever, daemon=True).start()
        return port

    return start


@pytest.fixture
def home_made(tmp_path, monkeypatch):
    """An authority without a key usage, a certificate for 127.0.0.1, and Python 3.13's strictness on any version."""
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    for command in (
        f"req -x509 {key} -subj /CN=authority -keyout ca.key -out ca.pem",
        f"req -x509 {key} -subj /CN=stranger -keyout stranger.key -out stranger.pem",
        f"req {key} -subj /CN=server -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -CAcreateserial -extfile names -out server.pem",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)

    def strict(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    return tmp_path


def version_at(url, **more):
    with HomeAssistant(HomeAssistantSettings(url=url, token="secret", **more)) as home:
        return home.version


@pytest.mark.parametrize(
    ("typed", "served"),
    [
        ("", "/api/websocket"),
        ("/api/websocket", "/api/websocket"),
        ("/profile/security", "/api/websocket"),
        ("/my-dashboard/0?edit=1", "/api/websocket"),
        ("/core/websocket", "/core/websocket"),
        ("/core/websocket", "/api/websocket"),
        ("/prefix", "/prefix/api/websocket"),
        ("/prefix/lovelace/0", "/prefix/api/websocket"),
    ],
)
def test_any_address_of_it_leads_straight_to_the_websocket(server, monkeypatch, typed, served):
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:1")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "elsewhere")
    assert version_at(f"http://127.0.0.1:{server(served)}{typed}") == (2026, 2)


def test_its_own_certificate_needs_its_authority_and_its_name(server, home_made):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(home_made / "server.pem", home_made / "server.key")
    port, ours = server(context=context), home_made / "ca.pem"
    assert version_at(f"https://127.0.0.1:{port}", ca_file=ours) == (2026, 2)
    for host, ca_file in (("127.0.0.1", None), ("127.0.0.1", home_made / "stranger.pem"), ("localhost", ours)):
        with pytest.raises(HomeAssistantUnavailable, match=r"not trusted.*homeassistant\.ca_file"):
            version_at(f"https://{host}:{port}", ca_file=ca_file)
    with pytest.raises(HomeAssistantUnavailable, match="PEM form"):
        version_at(f"https://127.0.0.1:{port}", ca_file=home_made / "names")


@needs_mosquitto
def test_the_same_holds_for_the_broker(home_made):
    def connect(host, authority):
        return connect_as_visitor(MqttSettings(host=host, port=broker.port, tls=True, ca_file=home_made / authority))

    files = f"cafile {home_made}/ca.pem\ncertfile {home_made}/server.pem\nkeyfile {home_made}/server.key"
    with Broker(home_made, f"allow_anonymous true\n{files}") as broker:
        connect("127.0.0.1", "ca.pem").close()
        for wrong in (("127.0.0.1", "stranger.pem"), ("localhost", "ca.pem")):
            with pytest.raises(BrokerUnavailable, match="not trusted"):
                connect(*wrong)
