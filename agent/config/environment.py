"""Reads settings from environment variables. The library takes 3 MB, so this is imported only when there are some."""

from typing import Any, get_origin

from pydantic.fields import FieldInfo
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from agent.config.mistakes import ConfigError, Mistake
from agent.settings import ENV_PREFIX, Settings


class _Environment(BaseSettings, Settings):
    model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_nested_delimiter="__", defer_build=True)


class _Source(EnvSettingsSource):
    def decode_complex_value(self, field_name: str, field: FieldInfo, value: Any) -> Any:
        """Leave a key whose type is a tuple as it was typed. The library would take it for JSON."""
        is_tuple = get_origin(getattr(field, "annotation", None)) is tuple
        return value if is_tuple else super().decode_complex_value(field_name, field, value)


def read_environment() -> dict[str, Any]:
    """Read the variables into nested tables, as a file would give them."""
    try:
        return _Source(_Environment)()
    except SettingsError as error:
        cure = f"Name one key, as in {ENV_PREFIX}MQTT__HOST"
        raise ConfigError("The environment", [Mistake(f"{ENV_PREFIX}*", f"{error}. {cure}")]) from None
