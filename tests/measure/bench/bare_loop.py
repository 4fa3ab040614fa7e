"""The floor: the system calls of the agent's exchange and publish, with no decoding, checking or encoding at all."""

import os
import select
import sys
import time

import paho.mqtt.client as paho
import serial

from agent.protocols.modbus import frame_gap, read_registers

port, baud, broker_port, meters = sys.argv[1], *map(int, sys.argv[2:])
line = serial.Serial(port, baud)
descriptor, character, gap = line.fileno(), 10 / baud, frame_gap(baud, 10)
mqtt = paho.Client(paho.CallbackAPIVersion.VERSION2)
mqtt.connect("127.0.0.1", broker_port, keepalive=3600)
broker = mqtt.socket()


def prepared(address, first, count, topic):
    exchange = read_registers(address, first, count, bytes)
    body = (len(topic).to_bytes(2) + topic.encode()).ljust(127)
    return exchange.request, exchange.reply_size, bytes([0x31, len(body)]) + body


sweep = []
for address in range(1, meters + 1):
    sweep += [prepared(address, 0x200 + 0x10 * n, 7, f"flowmeter2mqtt/m{address}/{n + 1}/state") for n in range(4)]
    sweep.append(prepared(address, 0x240, 2, f"flowmeter2mqtt/m{address}/state"))

while True:
    for request, size, packet in sweep:
        os.write(descriptor, request)
        time.sleep((len(request) + size - 0.8) * character + gap)
        while size > 0 and select.select([descriptor], (), (), 1)[0]:
            size -= len(os.read(descriptor, 4096))
        quiet_since = time.monotonic()
        broker.send(packet)
        select.select([descriptor], (), (), max(0.0, quiet_since + gap - time.monotonic()))
