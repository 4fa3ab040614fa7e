"""The forms of a report. Each module has `render(pages, made)`, and is imported only when its form is wanted."""

import importlib
from collections.abc import Sequence

from agent.reports.page import Page

MODULES = {".xlsx": "workbook", ".html": "printable", ".csv": "delimited"}


def render(ending: str, pages: Sequence[Page], made: str) -> bytes:
    content: bytes = importlib.import_module(f"{__name__}.{MODULES[ending]}").render(pages, made)
    return content
