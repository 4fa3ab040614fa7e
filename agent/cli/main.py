"""The entry point. A command's module is imported only when it runs."""

import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from agent.cli.arguments import build_parser
from agent.errors import BadRequest, Failure
from agent.util.tuning import skip_pydantic_plugins

DONE, FAILED, BAD_USAGE, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    _set_up_logging(trace=arguments.trace)
    skip_pydantic_plugins()
    try:
        succeeded = importlib.import_module(f"agent.cli.{arguments.module}").main(arguments)
        sys.stdout.flush()
    except Failure as failure:
        print(failure, file=sys.stderr)
        return BAD_USAGE if failure.code == BadRequest.code else FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # The reader has gone, as in `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    return DONE if succeeded else FAILED


def _set_up_logging(*, trace: bool) -> None:
    journal_adds_times = "JOURNAL_STREAM" in os.environ and not trace
    time_format = "" if journal_adds_times else "%(asctime)s "
    logging.basicConfig(format=f"{time_format}%(levelname)s %(message)s")
    logging.getLogger("agent").setLevel(logging.INFO)
    logging.getLogger("agent.trace").setLevel(logging.DEBUG if trace else logging.INFO)
