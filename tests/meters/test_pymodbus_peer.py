"""The driver and the simulator could share a bug. pymodbus shares none with either."""

import asyncio
import struct
import threading
from datetime import UTC
from types import SimpleNamespace

import pytest
from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from agent.bus.line import Line
from agent.clock import Clock
from agent.meters.us800_4 import Us8004
from agent.settings import BusSettings, MeterSettings
from agent.simulator.broker import free_port
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.configs import us800_4
from tests.support.waiting import TIMEOUT


def words(data):
    return list(struct.unpack(f">{len(data) // 2}H", data))


@pytest.fixture
def pymodbus_server():
    channel = struct.pack("<fi", 12.5, 280064) + b"\0\x0f" + struct.pack("<I", 12345)
    blocks = {0x210: channel, 0x240: struct.pack("<I", 99999)}
    device = SimDevice(7, [SimData(at, values=words(data), datatype=DataType.REGISTERS) for at, data in blocks.items()])
    port, loop = free_port(), asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()

    async def start():
        server = ModbusTcpServer(device, framer=FramerType.RTU, address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        return server

    server = asyncio.run_coroutine_threadsafe(start(), loop).result()
    yield f"socket://127.0.0.1:{port}"
    asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
    loop.call_soon_threadsafe(loop.stop)


def test_the_driver_reads_pymodbus(pymodbus_server, stack):
    line = Line(BusSettings(port=pymodbus_server, timeout=60), Clock())
    stack.callback(line.close)
    driver = Us8004(MeterSettings(**us800_4(7, channels=[2], weight=0.1)), UTC)
    link = SimpleNamespace(ask=line.exchange)
    reading = driver.read_channel(link, 2)
    assert (reading.flow, str(reading.volume), reading.signal, str(reading.run_time)) == (12.5, "28006.4", 75, "1.2345")
    assert str(driver.read_powered_time(link)) == "9.9999"


@pytest.mark.parametrize(("model", "second_channel"), [(SimulatedUs8004, 0x210), (SimulatedUs800, 0x220)])
def test_pymodbus_reads_the_simulator(real_wire, model, second_channel):
    meter = model(address=5, pipes=[Pipe(1), Pipe(-2.5, weight=1)])
    with ModbusSerialClient(real_wire(meter, baud=9600).port, baudrate=9600, timeout=TIMEOUT) as client:
        registers = client.read_holding_registers(second_channel, count=7, device_id=5).registers
    flow, counts = struct.unpack_from("<fi", struct.pack(">7H", *registers))
    assert flow == -2.5
    assert counts == pytest.approx(meter.counts(2, meter.clock.now()), abs=1)
