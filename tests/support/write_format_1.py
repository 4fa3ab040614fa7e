"""Run with the first release's `agent` on the path: it lives through some days, and writes its ledger.

It prints all rows, those that it had delivered, and the hours that it would have imported into Home Assistant.
"""

import json
import sys
import threading
from pathlib import Path
from zoneinfo import ZoneInfo

from agent.history.courier import Courier
from agent.homeassistant.statistics import continue_hours

import agent.bus.line
import agent.meters.us800
from agent.config.load import validate
from agent.simulator.wire import Wire
from tests.support.site import Site

sys.path.append(str(Path(__file__).parent))
from released_plant import CONFIG, METERS, ZONE, hours_of_its_life

agent.bus.line._REST_FACTOR = agent.meters.us800.FRAME_SILENCE = 0
written = {}
for name, settings in METERS.items():
    life, sent = hours_of_its_life(name), []
    with Wire([next(life)], baud=4_000_000, is_paced=False) as line:
        data = CONFIG | {"state_dir": sys.argv[1], "meters": {name: settings}}
        data["buses"] = {"line": {"port": line.port, "baud": line.baud}}
        with Site(validate(data, Path("test")), line.meters[0].clock) as site:

            def deliver_to(rows, site=site):
                return Courier([site.meter], site.ledger, lambda _, p: not rows.extend(p["rows"]), threading.Event())

            site.catch_up()
            for hour, meter in enumerate(life):
                line.meters = [meter]
                site.catch_up()
                if hour == 20:
                    deliver_to(sent).deliver_all()
            fields = [f for f in site.meter.driver.row_fields if f in ("volume", "total", "level")]
            written[name] = {
                "rows": [row.as_json(fields, ZoneInfo(ZONE)) for row in site.rows()],
                "sent": len(sent),
                "hours": list(continue_hours([], site.rows(), bridge=False)),
            }
print(json.dumps(written, default=float))
