"""Every setting that the agent changes for its whole process. Each serves the memory goal or the polls' timing."""

import contextlib
import ctypes
import gc
import sys
from types import ModuleType

_M_ARENA_MAX = -8
# A poll waits this long for a busy thread at each of its wake-ups. Python's own 5 ms add up to seconds in a sweep.
_SWITCH_INTERVAL = 0.0001


def skip_pydantic_plugins() -> None:
    """Keep pydantic from searching all installed packages for plugins. The search's own imports take a megabyte."""
    loader = ModuleType("pydantic.plugin._loader")
    vars(loader).update(get_plugins=tuple)
    sys.modules.setdefault(loader.__name__, loader)


def share_one_heap() -> None:
    """Make all threads use one heap. glibc gives each its own, which costs over a megabyte and gains nothing."""
    with contextlib.suppress(AttributeError):  # Other C libraries have no such setting.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def shield_polls_from_pages() -> None:
    """Keep the making of pages from delaying polls. It is called once the page's libraries are loaded."""
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.freeze()  # A full collection holds up every thread, and requests cause many.


def release_memory() -> None:
    """Free what a large page has left behind, before the next one adds to it."""
    gc.collect()
