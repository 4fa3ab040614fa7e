"""What anyone would write with pymodbus and paho: the yardstick."""

import json
import struct
import sys
import time
from datetime import datetime

import paho.mqtt.client as paho
from pymodbus.client import ModbusSerialClient

port, baud, broker_port, meters = sys.argv[1], *map(int, sys.argv[2:])
modbus = ModbusSerialClient(port, baudrate=baud)
mqtt = paho.Client(paho.CallbackAPIVersion.VERSION2)
mqtt.connect("127.0.0.1", broker_port)
mqtt.loop_start()


def read(address, first, count):
    if baud > 19200:  # pymodbus leaves only 1 ms there, and the meters would miss its requests
        time.sleep(0.00075)
    return struct.pack(f">{count}H", *modbus.read_holding_registers(first, count=count, device_id=address).registers)


def publish(topic, **values):
    now = datetime.now().astimezone().isoformat(timespec="seconds")
    mqtt.publish(f"flowmeter2mqtt/{topic}/state", json.dumps({"time": now, **values}), retain=True)


while True:
    for address in range(1, meters + 1):
        for channel in range(4):
            flow, counts, signal, ticks = struct.unpack("<fixBI", read(address, 0x200 + 0x10 * channel, 7))
            publish(
                f"m{address}/{channel + 1}", flow=flow, volume=counts / 1000, signal=5 * signal, run_time=ticks / 1e4
            )
        publish(f"m{address}", powered_time=int.from_bytes(read(address, 0x240, 2), "little") / 1e4)
