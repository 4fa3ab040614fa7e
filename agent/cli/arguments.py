"""The parser of the command line: every command and option, and the types of their values."""

import argparse
import contextlib
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from agent import NAME, __version__
from agent.errors import BadRequest

Item = TypeVar("Item")

_PACKAGES = {name: f"{name}.command" for name in ("demo", "scan", "setup")}

FAULTS = {
    "lose": "the reply never comes",
    "flip": "one bit is flipped",
    "cut": "the end is missing",
    "pad": "00 and FF bytes surround it",
    "split": "it comes in two pieces, with a pause",
    "late": "it comes after the timeout",
    "zeros": "the meter itself sends zeros",
    "ones": "the meter itself sends all ones",
}


def build_parser() -> argparse.ArgumentParser:
    """Build the parser. Each command sets `module` to the module under `agent.cli` that runs it."""
    parser = argparse.ArgumentParser(NAME, description="Reads US800, US800-4 and ЭХО flow meters into MQTT.")
    parser.add_argument("--version", action="version", version=f"{NAME} {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, module: str = "", *, configured: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(module=module or _PACKAGES.get(name, name))
        sub.add_argument("--trace", action="store_true", help="log every frame in hex")
        if configured:
            default = f"$FLOWMETER2MQTT_CONFIG, then /etc/{NAME}/config.toml"
            sub.add_argument("--config", type=Path, metavar="FILE", help=f"default: {default}")
        return sub

    def meter_command(name: str, summary: str, *, meter_is_optional: bool = False) -> argparse.ArgumentParser:
        sub = command(name, summary, "ask")
        sub.add_argument("meter", metavar="METER", nargs="?" if meter_is_optional else None, help="its id")
        sub.add_argument("--format", choices=("table", "json", "csv"), default="table")
        sub.add_argument("--excel", action="store_true", help="CSV for a Russian-locale Excel")
        return sub

    setup = command("setup", "find the meters, ask a few questions, write the configuration and start the service")
    setup.add_argument("--port", action="append", help="scan this port or gateway; may be given several times")
    setup.add_argument("--broker", metavar="HOST[:PORT]", help="the MQTT broker")
    setup.add_argument("--yes", action="store_true", help="ask nothing, and take the defaults")

    run = command("run", "poll the meters and publish their readings")
    run.add_argument("--heartbeat", type=Path, metavar="FILE", help="touch this file while polling advances")

    check = command("check", "try the configuration, the meters, the broker and Home Assistant")
    check.add_argument("--offline", action="store_true", help="only validate the configuration")

    verify = command("verify", "try each assumption about a meter on the meter itself, by reading only")
    verify.add_argument("meter", metavar="METER", help="its id")
    verify.add_argument("--output", type=Path, metavar="FILE", help="record the frames, for `simulate --replay`")

    _scan_options(command("scan", "find meters and print a configuration for them", configured=False))
    _demo_options(command("demo", "run the agent on simulated meters", configured=False))
    _simulate_options(command("simulate", "serve simulated meters and print their configuration", configured=False))

    _report_options(command("report", "make the sheet for the water utility; without options, last month's"))
    _note_options(command("note", "give a stretch of time a text, a volume or a weight; with only METER, list them"))
    backup = command("backup", "save the configuration, its secrets, the history and the reports in one file")
    backup.add_argument("file", type=Path, metavar="FILE", help="the backup to write")
    restore = command("restore", "put back what `backup` has saved, and keep what that replaces")
    restore.add_argument("file", type=Path, metavar="FILE", help="the backup to read")
    restore.add_argument("--state-dir", type=Path, metavar="FOLDER", help="for the history; default state_dir")
    meter_command("read", "read one meter now, or all", meter_is_optional=True)
    _archive_options(meter_command("archive", "read an archive; without options, last month by the day"))
    clock = meter_command("clock", "read or set a meter's clock")
    clock.add_argument("--set", action="store_true", help="set it, on the turn of the next minute")
    clock.add_argument("--time", help="set it to this time, not the host's")
    clock.add_argument("--force", action="store_true", help="allow a step of 30 minutes or more")
    parameters = meter_command("parameters", "read a US800-4's parameters")
    parameters.add_argument("--numbers", **list_of(number_list), help="such as 0,8,60-63; default all")
    meter_command("interruptions", "list when an ЭХО was not metering")
    return parser


def _report_options(report: argparse.ArgumentParser) -> None:
    report.add_argument("meter", metavar="METER", help="its id")
    report.add_argument("--output", type=Path, metavar="FILE", help="ending in .xlsx, .html or .csv; default a table")
    span = report.add_mutually_exclusive_group()
    span.add_argument("--month", type=month, metavar="YYYY-MM", help="one calendar month; default the last")
    span.add_argument("--from", dest="first", type=date, metavar="DATE", help="2026-01-31 or 31.01.2026")
    report.add_argument("--to", dest="last", type=date, metavar="DATE", help="included; default today")
    report.add_argument("--period", choices=("day", "hour"), default="day")
    report.add_argument("--channels", **list_of(number_list), help="such as 1,2; default all")


def _note_options(note: argparse.ArgumentParser) -> None:
    note.add_argument("meter", metavar="METER", help="its id")
    # With nargs="?", argparse would take the text for absent as soon as an option follows METER.
    note.add_argument("text", metavar="[TEXT]", help="for the sheet, in quotes").required = False
    note.add_argument("--from", dest="start", metavar="TIME", help="2026-01-31[T08:00] or 31.01.2026[ 08:00]")
    note.add_argument("--to", dest="end", metavar="TIME", help="its end; a date alone is that day's first moment")
    note.add_argument("--channel", type=int, metavar="N", help="default all")
    note.add_argument(
        "--volume",
        metavar="M3|average|counted",
        help="m³ in place of what was counted; or at the usual pace; or all that the counter moved",
    )
    note.add_argument("--volume-weight", dest="weight", metavar="W", help="m³ in one count at that time")


def _archive_options(archive: argparse.ArgumentParser) -> None:
    archive.add_argument("--period", choices=("hour", "day", "month"), default="day")
    span = archive.add_mutually_exclusive_group()
    span.add_argument("--from", dest="start", metavar="TIME", help="2026-01-31[T08:00] or 31.01.2026[ 08:00]")
    span.add_argument("--last", type=int, metavar="N", help="the last N finished periods")
    span.add_argument("--month", type=month, metavar="YYYY-MM", help="one calendar month; default the last")
    archive.add_argument("--to", dest="end", metavar="TIME", help="exclusive; default now")
    archive.add_argument("--channels", **list_of(number_list), help="such as 1,2; default all")
    archive.add_argument("--fields", **list_of(words), help="such as volume,total; default all")


def _scan_options(scan: argparse.ArgumentParser) -> None:
    scan.add_argument(
        "port", metavar="PORT", help="a device, socket://host:port, rfc2217://host:port or listen://0.0.0.0:port"
    )
    scan.add_argument("--output", type=Path, metavar="FILE", help="add what is found to this configuration")
    scan.add_argument("--baud", **list_of(rates), help="only these rates")
    scan.add_argument("--addresses", **list_of(number_list), help="such as 1-40; default 0-16")
    scan.add_argument("--all", dest="addresses", action="store_const", const=[range(256)], help="addresses 0-255")
    scan.add_argument("--gsm", action="store_true", help="wait long enough for a US800 in GSM mode")
    scan.add_argument("--parity", choices=("none", "even", "odd"))
    scan.add_argument("--direction", choices=("auto", "kernel", "rts", "gpio"))
    scan.add_argument("--gpio-pin", type=int, metavar="N")
    scan.add_argument("--timeout", type=positive, metavar="SECONDS", help="for each probe")
    scan.add_argument("--greeting", metavar="TEXT", help="of the modem to scan; default the first that dials in")
    scan.add_argument("--heartbeat", metavar="HEX", help="bytes that the modem or gateway mixes into the stream")
    scan.add_argument("--wait", type=positive, default=60.0, metavar="SECONDS", help="for a modem; default 60")


def _demo_options(demo: argparse.ArgumentParser) -> None:
    demo.add_argument("--broker", metavar="HOST[:PORT]", help="a real broker, not the embedded one")
    demo.add_argument("--base-topic", default=f"{NAME}/demo", help="default: %(default)s")
    demo.add_argument("--seconds", type=positive, metavar="N", help="end after this long")
    demo.add_argument("--remove", action="store_true", help="at the end, take its devices out of Home Assistant")


def _simulate_options(simulate: argparse.ArgumentParser) -> None:
    simulate.add_argument("--tcp", type=int, metavar="PORT", help="on 127.0.0.1, from this port up; 0 for any")
    simulate.add_argument("--dial", type=endpoint, metavar="[HOST:]PORT", help="be modems that dial in there")
    simulate.add_argument("--link", type=Path, metavar="FOLDER", help="put lasting names for the terminals here")
    simulate.add_argument("--baud", type=rate, default=9600)
    simulate.add_argument("--seconds", type=positive, metavar="N", help="end after this long")
    kinds = "; ".join(f"{kind}: {meaning}" for kind, meaning in FAULTS.items())
    simulate.add_argument(
        "--fault", type=fault, action="append", default=[], metavar="KIND=SHARE", help=f"as in lose=0.05. {kinds}"
    )
    simulate.add_argument("--late-by", type=positive, default=0.8, metavar="SECONDS", help="default: %(default)s")
    simulate.add_argument("--echo", action="store_true", help="the adapter echoes what is sent")
    simulate.add_argument("--dead", **list_of(number_list), help="addresses of meters that never answer")
    simulate.add_argument("--drift", type=int, default=0, metavar="SECONDS", help="of the meters' clocks")
    simulate.add_argument("--serial", type=int, metavar="N", help="another US800-4 at address 1")
    simulate.add_argument("--drop-every", type=positive, metavar="SECONDS", help="unplug, or go half open on TCP")
    simulate.add_argument("--seed", type=int, default=0)
    simulate.add_argument("--replay", type=Path, metavar="FILE", help="be the meter that `verify --output` recorded")
    firmware = simulate.add_argument_group("firmware", "what the makers' texts leave open, in any mix")
    firmware.add_argument("--named-by-end", action="store_true", help="a US800-4 names increases by the period's end")
    firmware.add_argument(
        "--closing-counters", action="store_true", help="it files a period's closing counters under its start"
    )
    firmware.add_argument(
        "--time-unit", type=positive, default=10_000, metavar="N", help="its archived times count N to the hour"
    )
    firmware.add_argument(
        "--lacking", choices=("old", "zeros", "ones", "silence"), default="old", help="for a record that it lacks"
    )
    firmware.add_argument("--age", type=positive, metavar="HOURS", help="the meters were first started this long ago")
    firmware.add_argument("--lag", type=positive, default=0.0, metavar="SECONDS", help="they take this long to answer")
    firmware.add_argument("--short-frames", action="store_true", help="an ЭХО refuses a Modbus reply over 256 bytes")


def list_of(parse: Callable[[str], object]) -> dict[str, Any]:
    """The keywords of an option that takes a list, with commas or spaces, and may be repeated."""
    return {"type": parse, "nargs": "+", "action": "extend", "metavar": "LIST"}


def flattened(lists: Iterable[Iterable[Item]] | None) -> list[Item] | None:
    """Join the lists that a `list_of` option has gathered. None means that it was not given."""
    return None if lists is None else [item for items in lists for item in items]


def words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def number_list(text: str) -> list[int]:
    """Parse numbers and ranges, such as "1,3", "1-4" or "all"."""
    spans = [re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", word) for word in words(text.replace("all", "0-255"))]
    numbers = [n for span in spans if span for n in range(int(span[1]), int(span[2] or span[1]) + 1)]
    if None in spans or not numbers:
        raise argparse.ArgumentTypeError("write numbers like 1,3 or 1-4")
    return numbers


def rate(text: str) -> int:
    if not re.fullmatch(r"[0-9]{3,7}", text) or int(text) < 300:
        raise argparse.ArgumentTypeError("write a rate from 300 up, such as 9600")
    return int(text)


def rates(text: str) -> list[int]:
    return [rate(word) for word in words(text)]


def endpoint(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:listen://)?(?:([\w-]{1,63}(?:\.[\w-]{1,63})*|\[[0-9a-fA-F:]+\]):)?([0-9]{1,5})", text)
    if not match or not 0 < int(match[2]) < 65536:
        raise argparse.ArgumentTypeError("write the agent's port, such as 5001 or 192.0.2.7:5001")
    return (match[1] or "127.0.0.1").strip("[]"), int(match[2])


def month(text: str) -> object:
    from agent.reports.span import parse_month  # `run` loads nothing of the reports.

    return _parse_with(parse_month, text)


def date(text: str) -> object:
    from agent.reports.span import parse_day

    return _parse_with(parse_day, text)


def _parse_with(parse: Callable[[str], object], text: str) -> object:
    try:
        return parse(text)
    except BadRequest as mistake:
        raise argparse.ArgumentTypeError(mistake) from None


def positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1e9:
            return float(text)
    raise argparse.ArgumentTypeError("write a number above 0")


def fault(text: str) -> tuple[str, float]:
    kind, _, share = text.partition("=")
    if kind not in FAULTS or positive(share or "0.1") > 1:
        raise argparse.ArgumentTypeError(f"write one of {', '.join(FAULTS)}, then = and a share up to 1")
    return kind, float(share or "0.1")
