"""The base class and the value types (addresses, site names and paths) that config and inventory files share."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator, ValidationInfo
from pydantic_settings import NoDecode

from gossip.names import check_name

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]{2,45})\]|([A-Za-z0-9_.-]{1,253})):([0-9]{1,5})")


class Section(BaseModel):
    """A table of a file that users write: unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class HostPort(NamedTuple):
    """A host name or an IP address, and a port. It is written "host:port" or "[IPv6]:port"."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: object) -> Self:
        if isinstance(text, cls):
            return text
        match = _ADDRESS.fullmatch(text.strip()) if isinstance(text, str) else None
        if not match or not 0 < int(match[3]) < 65536:
            raise ValueError(f'{text!r} is not "host:port" or "[IPv6]:port" with a port from 1 to 65535')
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """None for a host name."""
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return self.ip.is_loopback if self.ip else self.host.lower() == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return self.ip is not None and self.ip.is_unspecified


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    # `files.validate` puts the file's folder in the context.
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


# NoDecode keeps pydantic-settings from reading a variable as JSON, as it would for any other tuple.
Address = Annotated[HostPort, NoDecode, PlainValidator(HostPort.parse), PlainSerializer(str)]
SiteName = Annotated[str, AfterValidator(check_name)]
RelativePath = Annotated[Path, AfterValidator(_beside_the_file)]
"""A path that, unless absolute, starts from the folder of the file that names it."""

Penalty = Annotated[float, Field(ge=0, le=60_000)]
"""A `penalty_ms`, of up to a minute."""
