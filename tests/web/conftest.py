import pytest

from tests.support.visitor import ServerlessPages


@pytest.fixture
def visit(site, monkeypatch):
    """Starts an agent with its page on, and returns it with a visitor."""
    pages = ServerlessPages(monkeypatch)

    def start(line, meter_settings, days=0, **overrides):
        return site(line, meter_settings, days, **{"web": {}} | overrides), pages.visitor()

    return start
