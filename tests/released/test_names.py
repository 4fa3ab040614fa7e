"""The offered Python names still import, and the stored records keep their fields."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

from agent.observation import Continuity, Observation, Source


def offered_names():
    """By module, each name and each `Class.member` of names.txt."""
    modules = {}
    for line in Path(__file__).with_name("names.txt").read_text().splitlines():
        if line.startswith("agent."):
            names = modules[line] = []
        elif line.startswith(" "):
            name, *members = line.replace(":", "").split()
            names += [name, *(f"{name}.{member}" for member in members)]
    return modules


def has_member(cls, member):
    """A member is an attribute of the class, a declared field, or an attribute that one of its methods sets."""
    if hasattr(cls, member) or any(member in inspect.get_annotations(base) for base in cls.__mro__):
        return True
    sources = (inspect.getsource(base) for base in cls.__mro__ if base.__module__.startswith("agent."))
    return any(re.search(rf"^ +(self\.\w+, )*self\.{member}\b[^=(\n]* = ", source, re.MULTILINE) for source in sources)


def is_offered(module, path):
    name, _, member = path.partition(".")
    return hasattr(module, name) and (not member or has_member(getattr(module, name), member))


@pytest.mark.parametrize(("module_name", "names"), offered_names().items(), ids=offered_names())
def test_each_offered_name_imports(module_name, names):
    module = importlib.import_module(module_name)
    assert [name for name in names if not is_offered(module, name)] == []


def test_an_observation_keeps_its_fields_in_their_order():
    """The ledger stores them by name, and would read a renamed one as None. `test_output` pins a booking's."""
    released = [
        "date",
        "serial",
        "counts",
        "run_time",
        "powered_time",
        "increase",
        "flow",
        "level",
        "stored_volume",
        "own_weight",
        "max_flow",
        "continuity",
        "is_host_untrusted",
        "is_newest",
        "written_after",
        "written_by",
        "hours_gained",
        "asked_again",
    ]
    assert list(Observation._fields[: len(released)]) == released
    assert [Source.LIVE, Source.HOURLY, Source.DAILY, Source.MONTHLY] == [0, 1, 2, 3]
    assert [Continuity.WATCHED, Continuity.LUMPED, Continuity.RESTARTED] == [1, 2, 3]
