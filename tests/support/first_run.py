"""What `setup` meets at a new site: two lines of meters on Moscow time, and a broker that wants a login."""

import subprocess
from datetime import timedelta, timezone

from agent.simulator.echo import SimulatedEcho
from agent.simulator.us800 import SimulatedUs800
from agent.simulator.us800_4 import SimulatedUs8004
from agent.simulator.world import Pipe
from tests.support.mqtt import Broker
from tests.support.scripted import still

MOSCOW = timezone(timedelta(hours=3))
PASSWORD = 'pa\\ss "1234.50" #я'


def guarded_broker(folder):
    subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "passwords", "agent", PASSWORD], check=True)
    return Broker(folder, f"password_file {folder / 'passwords'}")


def two_lines(wire, **more):
    """Start a shared line and an ЭХО's own with a `wire` or `real_wire` fixture. `more` is for each meter."""
    well = SimulatedUs8004(pipes=[Pipe(10, 8), still(280064, 0.1)], zone=MOSCOW, **more)
    heat = SimulatedUs800(address=2, pipes=[still(777)], **more)
    outfall = SimulatedEcho(pipes=[Pipe(50, 30, 0.1)], zone=MOSCOW, **more)
    return wire(well, heat, baud=9600, is_paced=False), wire(outfall, baud=9600)
