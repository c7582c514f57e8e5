"""A site's config: a TOML file, overridden by `NEARLOAD_*` variables."""

from pathlib import Path
from typing import Any

from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from node.config.files import read_toml, validate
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
    return validate(Config, _overlay(read_toml(path), variables), path)


def _overlay(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _overlay(base[key], value) if both_tables else value
    return merged
