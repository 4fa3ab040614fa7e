"""Modems that dial in, from the listening socket up to the bus's port.

The sockets are real. The listener's time moves only while a test waits for its verdict.
"""

import contextlib
import select
import socket
import threading
import time
from urllib.parse import urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.bus.connector import Connector, open_port
from agent.bus.modems import listener
from agent.bus.modems.greeting import IRZ_HEARTBEAT as BEAT
from agent.bus.modems.greeting import Greeting, GreetingFilter
from agent.errors import PortUnavailable
from agent.settings import BusSettings
from agent.simulator.broker import free_port
from tests.support.clocks import MovableClock
from tests.support.waiting import TIMEOUT, wait_for

IMEI = "860000000000001"
IRZ = f"AT$IMEI={IMEI},TYP=ATM,PSW=hunter2,VER=2,\n".encode()
REPLY = bytes.fromhex("01 03 0E 0E 4B CA BF C3 FF FF FF 00 14 82 04 00 00 D0 69")


@pytest.fixture
def number():
    return free_port()


@pytest.fixture
def bus(stack, number):
    def listen(greeting=IMEI, host="127.0.0.1", **keys):
        connector = Connector(
            BusSettings(port=f"listen://{host}:{number}", greeting=greeting, **keys), MovableClock(), open_port
        )
        stack.callback(connector.close)
        connector.dial_in.await_call(0, print)
        return connector

    return listen


@pytest.fixture
def dial(stack, number):
    def dial(*packets, host="127.0.0.1", pause=0.02):
        """The pause lets the packets arrive one by one."""
        modem = stack.enter_context(socket.create_connection((host, number), TIMEOUT))
        modem.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for packet in packets:
            modem.sendall(packet)
            time.sleep(pause)
        return modem

    return dial


def wake_listener(connector):
    """Make the listener look at its clock, with a call that ends at once."""
    url = urlsplit(connector.dial_in.settings.port)
    socket.create_connection((url.hostname, url.port), TIMEOUT).close()


def let_time_pass(connector, until):
    def has_happened():
        if until():
            return True
        MovableClock().sleep(0.6)
        wake_listener(connector)
        return False

    wait_for(has_happened)


def answered(connector):
    let_time_pass(connector, until=lambda: connector.dial_in.has_call)
    return connector.open()


def read(port, size):
    heard = b""
    while len(heard) < size and (chunk := port.read(TIMEOUT)):
        heard += chunk
    return heard


def assert_joined(port, modem):
    port.write(b"\1request")
    assert modem.recv(99) == b"\1request"
    modem.sendall(REPLY)
    assert read(port, len(REPLY)) == REPLY


def is_dropped(modem):
    with contextlib.suppress(ConnectionError):
        if not select.select([modem], (), (), 0)[0]:
            return False
        assert modem.recv(99) == b"", "a stranger gets nothing"
    return True


def test_buses_share_a_port_by_their_greetings(bus, dial):
    first, second = bus(heartbeat=BEAT.hex()), bus("Скважина 2")
    other = dial("REG Скважина 2".encode())
    irz = dial(BEAT, IRZ[:12], BEAT, IRZ[12:28], IRZ[28:])
    assert_joined(answered(first), irz)
    assert_joined(answered(second), other)


def test_a_tail_that_comes_after_any_pause_keeps_its_password(bus, dial):
    connector, modem = bus("well-7"), dial(b"ID=well-7,PS")
    port = answered(connector)
    modem.sendall(b"W=hun" + BEAT + b"ter2,\n" + REPLY)
    assert read(port, 4 + len(REPLY)) == b"W=,\n" + REPLY


@given(st.lists(st.integers(0, 150)), st.integers(0, len(REPLY)))
def test_a_repeated_greeting_is_taken_out_however_it_is_cut(cuts, place):
    stream, edges = IRZ + REPLY[:place] + IRZ + REPLY[place:], [0, *sorted(cuts), None]
    sieve = GreetingFilter(IRZ + BEAT + IRZ, IMEI, BEAT)
    passed = b"".join(sieve.feed(stream[edges[n] : edges[n + 1]]) for n in range(len(edges) - 1))
    assert passed + sieve.release() == REPLY


@given(st.integers(0, len(IRZ)), st.integers(0, len(IRZ)))
def test_no_heartbeat_or_pause_lets_a_password_through(beat_at, pause_at):
    stream, sieve = IRZ[:beat_at] + BEAT + IRZ[beat_at:], GreetingFilter(IRZ, IMEI, BEAT)
    passed = sieve.feed(stream[:pause_at]) + sieve.release() + sieve.feed(stream[pause_at:]) + sieve.release()
    assert not set(passed) & set(b"hunter")


@given(st.integers(IRZ.index(b","), len(IRZ)))
def test_a_greeting_that_was_cut_short_and_is_repeated_keeps_its_password(pause_at):
    sieve = GreetingFilter(IRZ[:pause_at], IMEI, BEAT)
    passed = sieve.feed(IRZ[pause_at:]) + sieve.feed(IRZ + REPLY) + sieve.release()
    assert passed.endswith(REPLY)
    assert not set(passed.removesuffix(REPLY)) & set(b"hunter")


def test_a_reply_in_text_survives_a_greeting_that_ends_with_its_password():
    greeting, reply = b"well-7,PSW=hunter2", b">+1.234596\r"
    assert GreetingFilter(greeting, "well-7", None).feed(greeting + reply) == reply


def test_a_short_greeting_stays_in_a_reply_unless_the_modem_repeats_it(bus, dial):
    connector, modem = bus("5204"), dial(b"5204")
    port = answered(connector)
    for sent, passed in ((b"\1\x315204\xe0", b"\1\x315204\xe0"), (b"5204\1\x035204\xe05", b"\1\x03\xe05")):
        port.write(b"?")
        modem.sendall(sent)
        assert read(port, len(passed)) == passed


@pytest.mark.parametrize(
    ("heard", "name"),
    [
        (IRZ, IMEI),
        (b"PSW=123456789012345,ID=well-7,CSQ=17", "ID=well-7"),
        (b"\xfe\x02well 7 password:x\r\n", "well 7"),
        (b"\x9c\xa5\x25\x01\x02\x03", None),
    ],
)
def test_a_greeting_is_named_without_its_password(heard, name):
    assert Greeting(heard, None).name == name


def test_a_bus_alone_on_its_port_needs_no_greeting(bus, dial):
    connector, mute = bus(None), dial()
    assert_joined(answered(connector), mute)
    talkative = dial(IRZ)
    assert_joined(answered(connector), talkative)


def test_a_redial_ends_an_exchange_and_is_taken_with_no_backoff(bus, dial):
    connector, old = bus(), dial(IRZ)
    port, new = answered(connector), dial(IRZ)
    let_time_pass(connector, until=lambda: connector.dial_in.has_call)
    with pytest.raises(PortUnavailable, match="dialled in again") as lost:
        port.read(TIMEOUT)
    connector.fail(lost.value)
    assert connector.retry_at <= MovableClock().monotonic()
    assert_joined(connector.open(), new)
    wait_for(lambda: is_dropped(old))


def test_strangers_get_nothing_evict_nobody_and_fill_no_log(bus, dial, caplog):
    connector, _, modem = bus(), bus("well-7"), dial(IRZ)
    port = answered(connector)
    ambiguous = dial(b"well-7 " + IRZ)
    let_time_pass(connector, until=lambda: is_dropped(ambiguous))
    strangers = [dial(IRZ.replace(b"001,", b"%03d," % n), pause=0) for n in range(2, 22)]
    strangers += [dial(), dial(b"x" * 5000 + IRZ)]
    let_time_pass(connector, until=lambda: all(map(is_dropped, strangers)))
    assert_joined(port, modem)
    assert len(caplog.records) == 5
    assert "IMEI 860000000000002" in caplog.text
    assert "fits both" in caplog.text
    assert "hunter2" not in caplog.text
    MovableClock().sleep(3600)
    mute = dial()
    let_time_pass(connector, until=lambda: is_dropped(mute))
    assert "sent no greeting" in caplog.records[5].message


def test_a_flood_is_capped_and_locks_no_modem_out(bus, dial):
    connector, flood = bus(), [dial() for _ in range(100)]
    modem = dial(IRZ[:10], pause=0.2)
    flood += [dial() for _ in range(100)]
    modem.sendall(IRZ[10:])
    wait_for(lambda: sum(not is_dropped(stranger) for stranger in flood) <= listener.MOST_PENDING + 1)
    assert_joined(answered(connector), modem)


def test_a_port_that_is_taken_is_named_and_tried_again(stack, number, dial):
    connector = Connector(BusSettings(port=f"listen://127.0.0.1:{number}"), MovableClock(), open_port)
    stack.callback(connector.close)
    with socket.create_server(("127.0.0.1", number)), pytest.raises(PortUnavailable, match="another port number"):
        connector.open()
    MovableClock().sleep(0.3)
    with pytest.raises(PortUnavailable, match="no modem has dialled in"):
        connector.open()
    modem = dial()
    assert_joined(answered(connector), modem)


def test_the_last_bus_to_close_frees_the_port_and_ends_its_thread(bus, number):
    first, second = bus(), bus("well-7")
    for connector, is_listening in ((first, True), (second, False)):
        connector.close()
        assert any(str(number) in thread.name for thread in threading.enumerate()) == is_listening
    socket.create_server(("127.0.0.1", number)).close()


def test_ipv6(bus, dial):
    if not socket.has_dualstack_ipv6():
        pytest.skip("this kernel has no IPv6")
    try:
        socket.create_server((host := "::1", 0), family=socket.AF_INET6).close()
    except OSError:  # A container often has no ::1, but its IPv6 sockets still take a mapped address.
        host = "::ffff:127.0.0.1"
    connector, modem = bus(host=f"[{host}]"), dial(IRZ, host=host)
    assert_joined(answered(connector), modem)


def test_descriptors_above_1024(low_descriptors_taken, bus, dial):
    connector, modem = bus(), dial(IRZ)
    assert_joined(answered(connector), modem)
