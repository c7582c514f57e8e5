"""A site's config: a TOML file, overridden by `NEARLOAD_*` environment variables.

The models are pydantic's, and `site.py` has the top level. `docs/reference/configuration.md` describes every key.
"""

from pathlib import Path

from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from node.config.files import merged, read_toml, validate
from node.config.site import Config
from node.errors import UserError

__all__ = ["Config", "load_config"]


class _Variables(BaseSettings, Config):
    """Only tells pydantic-settings which variables to read. It is never instantiated."""

    model_config = SettingsConfigDict(env_prefix="NEARLOAD_", env_nested_delimiter="__")


def load_config(path: Path) -> Config:
    """Read and validate a config. Raises UserError, with one line that names the file and the keys at fault."""
    try:
        variables = EnvSettingsSource(_Variables)()
    except SettingsError as error:
        raise UserError(f"NEARLOAD_* variables: {error}; write lists and tables as JSON") from None
    return validate(Config, merged(read_toml(path), variables), path)
