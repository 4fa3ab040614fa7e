"""The forms of a report. Each module has `render(pages, made)`, and is imported only when its form is wanted."""

import importlib
from collections.abc import Sequence

from agent.reports.page import Page

# By a file's suffix, the module that writes it.
MODULES = {".xlsx": "workbook", ".html": "printable", ".csv": "delimited"}


def render(suffix: str, pages: Sequence[Page], made: str) -> bytes:
    """Make the content of a file with that suffix. `made` is the footer, from `made_on`."""
    content: bytes = importlib.import_module(f"{__name__}.{MODULES[suffix]}").render(pages, made)
    return content
