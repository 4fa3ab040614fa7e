"""`verify`: prints what a meter does beside what is assumed, and the values to compare with its display."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from agent.cli.output import Progress, format_table
from agent.cli.runner import CommandRunner
from agent.commands.catalogue import find_meter
from agent.config.load import load
from agent.errors import Failure
from agent.meters.checks import Verdict
from agent.polling.plant import Plant
from agent.util.files import replacing


def main(arguments: Namespace) -> bool:
    plant = Plant(load(arguments.config, as_visitor=True))
    meter, path = find_meter(plant.meters, arguments.meter), arguments.output
    progress = Progress(f"verify {meter.id}")
    try:
        with replacing(path) if path else contextlib.nullcontext() as file, CommandRunner(plant) as runner:
            print(f"Reading {meter.id}, which takes up to two minutes.", file=sys.stderr)
            data = runner.run(meter, "verify", {"record": bool(path)}, progress.show)
            progress.clear()
            if file:
                file.write(data["recording"].encode())
    except OSError as error:
        raise Failure(f"cannot write {path}: {error.strerror}. Choose another --output") from error
    print("\n".join(_lines(data)))
    if path:
        print(f"The frames are in {path}. Please send that file to the project, with what the display showed.")
    return bool(data["trusted"])


def _lines(data: dict[str, Any]) -> Iterator[str]:
    width = max(map(len, Verdict))
    for row in data["rows"]:
        yield f"{row['verdict']:<{width}}  {row['assumption']}: {row['detail']}"
    if not data["trusted"]:
        yield "\nDo not rely on this meter's numbers until what differs is put right."
    if data["channels"]:
        labels = {"serial": "serial number", "firmware": "firmware", "clock": "clock"}
        facts = [data["model"], *(f"{label} {data[key]}" for key, label in labels.items() if data[key])]
        yield f"\nCompare with the display: {', '.join(facts)}\n{format_table(data['channels'])}"
