"""Settings from environment variables. Its library takes 3 MB, so this is imported only when there are some."""

from typing import Any

from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from agent.config.mistakes import ConfigError, Mistake
from agent.config.schema import ENV_PREFIX, Settings


class _Environment(BaseSettings, Settings):
    model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_nested_delimiter="__", defer_build=True)


def read_environment() -> dict[str, Any]:
    try:
        return EnvSettingsSource(_Environment)()
    except SettingsError as error:
        cure = f"Name one key, as in {ENV_PREFIX}MQTT__HOST"
        raise ConfigError("The environment", [Mistake(f"{ENV_PREFIX}*", f"{error}. {cure}")]) from None
