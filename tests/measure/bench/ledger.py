"""Sixty-four channels over ten years in the ledger."""

import contextlib
import json
import random
import sqlite3
import subprocess
import time
from datetime import UTC
from itertools import pairwise
from pathlib import Path
from statistics import median

from agent.config.load import load
from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.spec import channel_spec
from agent.history.statement import Statement
from agent.history.store.books import Books
from agent.history.store.ledger import Addition, Ledger
from agent.observation import Continuity, Observation, Source
from agent.periods import DAY, HOUR, last_month, to_stamp
from agent.polling.plant import Plant
from tests.measure.bench.rig import RemoteLine, bench_config, us800_4s
from tests.support.mqtt import Listener
from tests.support.process import COMMAND, Agent, usage, write_config
from tests.support.waiting import wait_for

HOURS = 87_660
CONFIGURED = {"model": "us800-4", "label": "US800-4", "configured_weight": 1000, "has_archive": True}
NAME = "flowmeter2mqtt.history.sqlite3"


def hours_of(meter, channel, count, last):
    """(instant, counter, powered time), with water as irregular as real water, up to the simulated meter's own."""
    draw, counts = random.Random(100 * meter.address + channel), meter.counts(channel, last)
    hours = []
    for age in range(count):
        hours.append((last - age * HOUR, counts, int(meter.powered_hours(last - age * HOUR) * 10_000)))
        counts -= draw.randrange(5000, 15_000)
    return hours[::-1]


def as_fetched(meter, channel, hours):
    """An archive entry and a live reading for each hour."""
    key, serial, draw = (f"m{meter.address}", channel), str(meter.serial), random.Random(hours[0][1])
    entries = [
        Observation(at, serial, counts, ticks if at % DAY == 0 else None, ticks, is_newest=True)._replace(
            written_after=at + (late := draw.randrange(9)) - 60, written_by=at + late, fetched_at=at + late + 5
        )
        for at, counts, ticks in hours
    ]
    readings = [
        Observation(at + (late := draw.randrange(4)), serial, counts + 3 * late, ticks + late, ticks + late)._replace(
            flow=round(draw.uniform(5, 15), 5), continuity=Continuity.WATCHED, **CONFIGURED
        )
        for at, counts, ticks in hours
    ]
    return [Addition(key, Source.HOURLY, entries), Addition(key, Source.LIVE, readings)]


def fill(settings, meters, count, last):
    books, plant = Books(Ledger(settings)), Plant(settings)
    bookkeeper = Bookkeeper([meter.info for meter in plant.meters.values()], books)
    for meter in meters:
        bookkeeper.statuses[f"m{meter.address}"].awaits_archive = False
        for channel in (1, 2, 3, 4):
            books.ledger.add(as_fetched(meter, channel, hours_of(meter, channel, count, last)))
        bookkeeper.refresh(plant.meters[f"m{meter.address}"].info)
        with books.ledger.database.transaction(writing=True) as db:
            db.execute("DELETE FROM unsent")
    return books, plant, bookkeeper


def ordinary_hours(settings, meters, count, last):
    """Processor seconds to store and book an hour of all channels."""
    books, plant, bookkeeper = fill(settings, meters, count, last - 24 * HOUR)
    costs = []
    for at in range(last - 23 * HOUR, last + 1, HOUR):
        news = [[a for n in (1, 2, 3, 4) for a in as_fetched(m, n, hours_of(m, n, 1, at))] for m in meters]
        started = time.process_time()
        for meter, additions in zip(plant.meters.values(), news, strict=True):
            for source in (Source.LIVE, Source.HOURLY):
                books.ledger.add(addition for addition in additions if addition.source is source)
                bookkeeper.refresh(meter.info)
        costs.append(time.process_time() - started)
    return books, plant, median(costs)


def write_format_1(path, meters, last):
    path.parent.mkdir()
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.executescript((Path(__file__).parents[2] / "history/ledger_format_1.sql").read_text())
        db.executescript("DELETE FROM hours; DELETE FROM series")
        for series, (meter, channel) in enumerate((m, n) for m in meters for n in (1, 2, 3, 4)):
            hours = hours_of(meter, channel, HOURS + 1, last)
            mark = json.dumps(
                {"at": last, "counts": hours[-1][1], "identity": f"serial {meter.serial}", "uptime": hours[-1][2]}
            )
            db.execute(
                "INSERT INTO series VALUES (?, ?, ?, ?, ?, ?)", (series, f"m{meter.address}", channel, last, last, mark)
            )
            db.executemany(
                "INSERT INTO hours VALUES (?, ?, 0, 0, ?, NULL, ?, 1, NULL, NULL)",
                ((series, at, counts, counts - before) for (_, before, _), (at, counts, _) in pairwise(hours)),
            )


def watch(folder, config, broker, until=lambda agent: True):
    """Runs the agent until every meter's books stand. Gives the first reading's delay, that time, and more."""
    with Listener(broker.port, "+/+/state") as states, Listener(broker.port, "+/m1/1/state") as readings:
        path, launched, most = write_config(folder, config, broker.port), time.monotonic(), [0.0]
        with Agent(path) as agent:

            def is_done():
                most[0] = max(most[0], usage(agent.process.pid).megabytes)
                time.sleep(0.2)
                latest = {m.topic: m for m in states.messages[:] if not m.retain and "/agent/" not in m.topic}
                return len(latest) == 16 and all(m.json["history_until"] for m in latest.values())

            wait_for(lambda: until(agent), 3600)
            ready = time.monotonic() - launched
            wait_for(is_done, 3600)
            done = time.monotonic() - launched
            times = [message.at for message in readings.messages if not message.retain]
            gap = max((later - earlier for earlier, later in pairwise(times)), default=0)
    return times[0] - launched, ready, done, most[0], gap


def report_and_note(folder, config, broker, last):
    """Times `report` for last month, and a note on that month until the topic and the monthly files have it."""
    month = last_month(to_stamp(last, UTC))
    path = write_config(folder, config | {"reports": {"monthly": True}}, broker.port)

    def command(*arguments):
        started = time.monotonic()
        subprocess.run([COMMAND, *arguments, "--config", path], check=True, capture_output=True)
        return time.monotonic() - started

    with Listener(broker.port, "+/+/report") as reports, Listener(broker.port, "+/m9/history") as rows, Agent(path):
        wait_for(lambda: len(reports.messages) >= 16, 600)
        print(f"`report` of a month of four channels: {median(command('report', 'm9') for _ in range(5)):.2f} s")
        started, days = time.monotonic(), (f"{month.replace(day=day):%Y-%m-%d}" for day in (5, 19))
        took = command("note", "m9", "--channel", "2", "--volume", "average", "--from", next(days), "--to", next(days))
        wait_for(
            lambda: any(row.get("quality") == "calculated" for m in rows.messages[:] for row in m.json["rows"]), 600
        )
        sent = time.monotonic() - started
        wait_for(lambda: any("calculated" in own for m in reports.messages[:] for own in m.json["channels"]), 600)
        filed = time.monotonic() - started
        print(f"a note: {took:.1f} s for the command, sent after {sent:.1f} s, filed after {filed:.1f} s")


def ledger(folder, broker):
    meters, last = us800_4s(16, days_in_service=3700), int(time.time()) // HOUR * HOUR
    with RemoteLine(meters, 9600) as line:
        config = bench_config([line], 16, 10) | {"clock": {"trust_host": True}}

        def settings(name):
            return load(write_config(folder, config | {"state_dir": str(folder / name)}))

        *_, young = ordinary_hours(settings("young"), meters, 48, last)
        books, plant, old = ordinary_hours(settings("state"), meters, HOURS, last)
        print(f"size: {books.ledger.database.path.stat().st_size / 1e6:.0f} MB")
        print(
            f"an ordinary hour: {1e3 * old:.0f} ms of processor time, and {1e3 * young:.0f} ms with three days stored"
        )

        started, spec, edges = (
            time.monotonic(),
            channel_spec(plant.meters["m9"].info, 2),
            (last - 1900 * DAY, last - 1869 * DAY),
        )
        month = Statement.read(Books(Ledger(plant.settings, only_reading="m9")), ("m9", 2), spec, *edges)
        days, total = list(month.rows(range(month.start, month.end + 1, DAY))), month.total
        print(f"a month of a channel: {len(days)} days, {total.quality}, in {time.monotonic() - started:.3f} s")

        with books.ledger.database.transaction(writing=True) as db:
            db.execute("DELETE FROM unsent")
        first, _, _, usual, _ = watch(folder, config, broker)
        print(f"first reading {first:.2f} s after launch, {usual:.1f} MB")
        report_and_note(folder, config, broker, last)
        _, _, done, most, gap = watch(folder, config | {"timezone": "+01:00"}, broker)
        print(f"a full rebuild for another zone: {done:.0f} s, at most {most:.1f} MB, polls at most {gap:.2f} s apart")


def migration(folder, broker):
    meters, last = us800_4s(16, days_in_service=3700), int(time.time()) // HOUR * HOUR
    with RemoteLine(meters, 9600) as line:
        config = bench_config([line], 16, 10) | {"clock": {"trust_host": True}}
        write_format_1(folder / "released" / NAME, meters, last)
        upgraded = config | {"state_dir": str(folder / "released")}
        first, ready, done, most, gap = watch(folder, upgraded, broker, lambda agent: "now in format" in agent.log)
        print(
            f"from format 1: first reading after {first:.2f} s, migrated in {ready:.0f} s, booked after {done:.0f} s, "
            f"at most {most:.1f} MB, polls at most {gap:.2f} s apart"
        )
