from tests.bus.conftest import _seeded_pauses, cli_on, make_settings, no_broker

__all__ = ["_seeded_pauses", "cli_on", "make_settings", "no_broker"]
