"""Opens a ledger in one fork after another, and kills each a step later: python dying.py CONFIG MODULE.FUNCTION...

Each fork has a copy of the state folder, which is left as step-N. A step is a call that changes the disk, or one of the
named functions of `agent.history.store`.
"""

import importlib
import itertools
import os
import shutil
import sys
from pathlib import Path

from agent.config.load import load
from agent.history.store.ledger import Ledger

KILLED = 9


def die_at(step, functions):
    calls = itertools.count()

    def mortal(function):
        return lambda *values, **named: os._exit(KILLED) if next(calls) == step else function(*values, **named)

    for module, name in functions:
        setattr(module, name, mortal(getattr(module, name)))


def main(config, *names):
    settings = load(Path(config))
    functions = [(os, name) for name in ("fsync", "link", "replace", "unlink")]
    for module, name in (name.split(".") for name in names):
        functions.append((importlib.import_module(f"agent.history.store.{module}"), name))
    state = settings.state_dir
    original = state.rename(state.with_name("original"))
    for step in range(100):
        shutil.copytree(original, state)
        if os.fork() == 0:
            die_at(step, functions)
            Ledger(settings).keys()
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.wait()[1])
        state.rename(state.with_name(f"step-{step}"))
        if status != KILLED:
            return status
    return "the work never ended"


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
