"""A site's config: a TOML file, overridden by `NEARLOAD_*` variables."""

from pathlib import Path

from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from node.config.files import merged, read_toml, validate
from node.config.site import Config
from node.errors import UserError

__all__ = ["Config", "load_config"]


class _Variables(BaseSettings, Config):
    model_config = SettingsConfigDict(env_prefix="NEARLOAD_", env_nested_delimiter="__")


def load_config(path: Path) -> Config:
    try:
        variables = EnvSettingsSource(_Variables)()
    except SettingsError as error:
        raise UserError(f"NEARLOAD_* variables: {error}; write lists and tables as JSON") from None
    return validate(Config, merged(read_toml(path), variables), path)
