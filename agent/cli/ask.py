"""`read`, `archive`, `clock`, `parameters` and `interruptions`: each runs one command and prints its response."""

import json
import sys
from argparse import Namespace
from typing import Any

from agent.cli.archive_table import archive_report, csv_warnings, other_notes
from agent.cli.arguments import flattened
from agent.cli.output import Progress, format_table, write_csv
from agent.cli.runner import CommandRunner
from agent.commands.catalogue import find_meter
from agent.config.load import load
from agent.errors import BadRequest, Failure
from agent.meters.info import MeterInfo
from agent.periods import Period, last_month, to_stamp
from agent.polling.meter import Meter
from agent.polling.plant import Plant


def main(arguments: Namespace) -> bool:
    plant = Plant(load(arguments.config, as_visitor=True))
    with CommandRunner(plant) as runner:
        if arguments.meter is None:
            return _read_all(runner, plant, arguments)
        meter = find_meter(plant.meters, arguments.meter)
        name, body = _request(arguments, meter)
        if name == "set_clock" and arguments.time is None:
            print("The meter has no seconds, so its clock is set on the turn of a minute.", file=sys.stderr)
        progress = Progress(f"{name} {meter.id}")
        try:
            data = runner.run(meter, name, {k: v for k, v in body.items() if v is not None}, progress.show)
        finally:
            progress.clear()
    notes = data.get("notes", ())
    if name == "archive":
        _show_archive(arguments, meter.info, body, data)
        notes = notes if arguments.format == "json" and not arguments.excel else other_notes(data)
    else:
        _show(arguments, data, _channel_rows(meter.info, data) if name == "read" else data.get("rows", [data]))
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    return True


def _read_all(runner: CommandRunner, plant: Plant, arguments: Namespace) -> bool:
    """Read every meter, going on after a failure. Return whether all answered."""
    results, rows = {}, []
    for meter in plant.meters.values():
        try:
            results[meter.id] = runner.run(meter, "read", {})
            rows += _channel_rows(meter.info, results[meter.id])
        except Failure as failure:
            print(failure, file=sys.stderr)
    _show(arguments, results, rows)
    return len(results) == len(plant.meters)


def _request(arguments: Namespace, meter: Meter) -> tuple[str, dict[str, Any]]:
    """Turn the options into a command's name and the keys of its request."""
    if arguments.command == "archive":
        chosen = {"channels": flattened(arguments.channels), "fields": flattened(arguments.fields)}
        return "archive", {"period": arguments.period, **_range(arguments, meter), **chosen}
    if arguments.command == "parameters":
        return "parameters", {"numbers": flattened(arguments.numbers)}
    if arguments.command != "clock":
        return arguments.command, {}
    if arguments.set:
        return "set_clock", {"time": arguments.time, "force": arguments.force}
    if arguments.time or arguments.force:
        raise BadRequest("--time and --force go with --set")
    return "read_clock", {}


def _range(arguments: Namespace, meter: Meter) -> dict[str, Any]:
    if arguments.start is not None or arguments.last is not None:
        return {"from": arguments.start, "to": arguments.end, "last": arguments.last}
    if arguments.end is not None:
        raise BadRequest("--to goes with --from")
    month = arguments.month or last_month(to_stamp(meter.clock.now(), meter.info.zone))
    return {"from": str(month.date()), "to": f"{month.year + month.month // 12:04}-{month.month % 12 + 1:02}-01"}


def _channel_rows(meter: MeterInfo, data: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {
            "meter": meter.id,
            "channel": values["channel"],
            "name": meter.channel_name(values["channel"]) or meter.name,
        }
        | values
        for values in data["channels"]
    ]


def _show_archive(arguments: Namespace, meter: MeterInfo, request: dict[str, Any], data: dict[str, Any]) -> None:
    period, is_csv = Period(arguments.period), arguments.excel or arguments.format == "csv"
    if not data["rows"] and request["from"] and arguments.format != "json":
        # The response's range has been cut to nothing, so the message names the range that was asked for.
        month, span = f"in {request['from'][:7]}", f"from {request['from']} to {request['to'] or 'now'}"
        data = data | {"asked": month if arguments.start is None else span}
    if is_csv or arguments.format == "json":
        _show(arguments, data, data["rows"])
    else:
        print(archive_report(meter, period, data))
    if is_csv:
        for warning in csv_warnings(meter, period, data):
            print(f"Warning: {warning}", file=sys.stderr)


def _show(arguments: Namespace, data: object, rows: list[dict[str, Any]]) -> None:
    """Print the rows as a table or CSV, or the whole data as JSON."""
    if arguments.excel or arguments.format == "csv":
        write_csv(rows, sys.stdout, for_excel=arguments.excel)
    elif arguments.format == "json":
        print(json.dumps(data, ensure_ascii=False, indent=2))
    else:
        print(format_table(rows))
