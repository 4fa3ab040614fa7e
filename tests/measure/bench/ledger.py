"""Sixty-four channels over ten years in the ledger."""

import contextlib
import json
import random
import sqlite3
import subprocess
import time
import zlib
from dataclasses import replace
from datetime import UTC
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

from agent.config.load import load
from agent.history.collect.bookkeeper import Bookkeeper
from agent.history.spec import channel_spec
from agent.history.statement import Statement
from agent.history.store.books import Books, Changes
from agent.history.store.ledger import SERIES, Addition, Ledger
from agent.observation import Continuity, Observation, Source
from agent.periods import DAY, HOUR, last_month, to_stamp
from agent.polling.plant import Plant
from tests.measure.bench.rig import RemoteLine, bench_config, us800_4s
from tests.support.mqtt import Listener
from tests.support.process import COMMAND, Agent, usage, write_config
from tests.support.waiting import wait_for

HOURS = 87_660
CHANNELS = (1, 2, 3, 4)
REBUILT = ("m1", "m6", "m11", "m16")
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
            written_after=at + (late := draw.randrange(9)) - 60, written_by=at + late, after_reading=at // HOUR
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
    """Books the first meter's past. The others have the same pipes, so they get a copy of it."""
    books, plant = Books(Ledger(settings)), Plant(settings)
    bookkeeper = Bookkeeper([meter.info for meter in plant.meters.values()], books)
    for status in bookkeeper.statuses.values():
        status.awaits_archive = False
    first, *others = meters
    for channel in CHANNELS:
        books.ledger.add(as_fetched(first, channel, hours_of(first, channel, count, last)))
    bookkeeper.refresh(plant.meters[f"m{first.address}"].info)
    forget_unsent(books)
    for meter in others:
        for channel in CHANNELS:
            copy_channel(books, channel, first, meter)
    return books, plant, bookkeeper


def copy_channel(books, channel, original, meter):
    """Copies a channel's observations and books to another meter, with that one's serial number in them."""
    source, key = (f"m{original.address}", channel), (f"m{meter.address}", channel)

    def renumbered(page):
        packer = zlib.compressobj(wbits=12, memLevel=5)
        text = zlib.decompress(page).replace(b'"%d"' % original.serial, b'"%d"' % meter.serial)
        return packer.compress(text) + packer.flush()

    with books.ledger.database.transaction(writing=True) as db:
        db.connection.create_function("renumbered", 1, renumbered)
        db.execute(
            f"INSERT INTO series SELECT NULL, ?, ?, earliest, NULL FROM series WHERE id = {SERIES}", key + source
        )
        for table, columns in (
            ("streams", "source, first, last, changed_from, writes"),
            ("observations", "source, page, first, renumbered(data)"),
            ("bookings", "page, renumbered(data)"),
        ):
            db.execute(
                f"INSERT INTO {table} SELECT {SERIES}, {columns} FROM {table} WHERE series = {SERIES}", key + source
            )
    summary = books.summary(source)
    installations = [replace(own, serial=str(meter.serial)) for own in summary.survey.installations]
    books.apply([Changes(key, {}, summary._replace(survey=summary.survey._replace(installations=installations)))])


def forget_unsent(books):
    with books.ledger.database.transaction(writing=True) as db:
        db.execute("DELETE FROM unsent")


def ordinary_hours(settings, meters, count, last):
    """Processor seconds to store and book an hour of all channels."""
    books, plant, bookkeeper = fill(settings, meters, count, last - 24 * HOUR)
    costs = []
    for at in range(last - 23 * HOUR, last + 1, HOUR):
        news = [[a for n in CHANNELS for a in as_fetched(m, n, hours_of(m, n, 1, at))] for m in meters]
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
        for series, (meter, channel) in enumerate((m, n) for m in meters for n in CHANNELS):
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


class Run(NamedTuple):
    """The times are seconds from the agent's launch."""

    first_reading: float
    ready: float
    booked: float
    finished: float
    processor_seconds: float  # until the books stood
    megabytes: float  # at most
    longest_gap: float  # between two readings of a channel


def watch(folder, config, broker, is_ready=lambda agent: True, is_finished=lambda: True):
    """Runs the agent until it is ready, every meter's books stand, and it has finished."""
    with Listener(broker.port, "+/+/state") as states, Listener(broker.port, "+/m1/1/state") as readings:
        path, launched, sizes = write_config(folder, config, broker.port), time.monotonic(), []

        def is_booked():
            latest = {m.topic: m for m in states.messages[:] if not m.retain and "/agent/" not in m.topic}
            return len(latest) == 16 and all(m.json["history_until"] for m in latest.values())

        with Agent(path) as agent:

            def seconds_until(condition):
                def look():
                    time.sleep(0.1)
                    sizes.append(usage(agent.process.pid).megabytes)
                    return condition()

                wait_for(look, 3600)
                return time.monotonic() - launched

            ready, booked = seconds_until(lambda: is_ready(agent)), seconds_until(is_booked)
            spent, finished = usage(agent.process.pid).seconds, seconds_until(is_finished)
            times = [message.at for message in readings.messages if not message.retain]
    gap = max((later - earlier for earlier, later in pairwise(times)), default=0)
    return Run(times[0] - launched, ready, booked, finished, spent, max(sizes), gap)


def rebuild(folder, config, broker, usual):
    """Gives some meters another zone, which moves all their hours. A usual start is taken off the processor time."""
    meters = config["meters"] | {name: config["meters"][name] | {"timezone": "+01:00"} for name in REBUILT}
    channels, counts = len(REBUILT) * len(CHANNELS), []
    with Listener(broker.port, "+/+/history", on_message=lambda m: counts.append(m.payload.count(b'"end"'))):
        run = watch(folder, config | {"meters": meters}, broker, is_finished=lambda: sum(counts) >= 2 * HOURS)
    print(
        f"a full rebuild of {channels} channels for another zone: {run.booked / channels:.2f} s each from launch, "
        f"{(run.processor_seconds - usual.processor_seconds) / channels:.2f} s of processor time, "
        f"at most {run.megabytes:.1f} MB, polls at most {run.longest_gap:.2f} s apart"
    )
    print(f"sending the hours again: {(run.finished - run.booked) / 2:.1f} s for a channel's worth")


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

        forget_unsent(books)
        usual = watch(folder, config, broker)
        print(
            f"first reading {usual.first_reading:.2f} s after launch, booked after {usual.booked:.0f} s, "
            f"{usual.megabytes:.1f} MB"
        )
        report_and_note(folder, config, broker, last)
        rebuild(folder, config, broker, usual)


def migration(folder, broker):
    meters, last = us800_4s(16, days_in_service=3700), int(time.time()) // HOUR * HOUR
    with RemoteLine(meters, 9600) as line:
        config = bench_config([line], 16, 10) | {"clock": {"trust_host": True}}
        write_format_1(folder / "released" / NAME, meters, last)
        upgraded = config | {"state_dir": str(folder / "released")}
        run = watch(folder, upgraded, broker, lambda agent: "now in format" in agent.log)
        print(
            f"from format 1: first reading after {run.first_reading:.2f} s, migrated in {run.ready:.0f} s, "
            f"booked after {run.booked:.0f} s, at most {run.megabytes:.1f} MB, "
            f"polls at most {run.longest_gap:.2f} s apart"
        )
