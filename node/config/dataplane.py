"""The `[dataplane]` table: who carries the traffic."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from node.config.fields import Address, RelativePath, Section

MAX_INSTANCES = 32
Account = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_.-]{0,31}$")]


class InstanceSettings(Section):
    """One of a site's several HAProxy processes."""

    socket: RelativePath
    listen: Address | None = None
    """In place of the site's own, and so is `relay_listen`."""
    relay_listen: Address | None = None


class DataPlaneSettings(Section):
    kind: Literal["builtin", "haproxy"] = "builtin"
    socket: RelativePath | None = None
    """HAProxy's runtime API, a Unix socket."""
    instances: tuple[InstanceSettings, ...] = Field(default=(), max_length=MAX_INSTANCES)
    """In place of `socket`."""
    user: Account | None = None
    """HAProxy runs as this user and its group of the same name, once it has started as root."""
    socket_group: Account | None = None
    """The group that may use the runtime API: the daemon's."""
    threads: int | None = Field(default=None, ge=1, le=64)
    """Of each HAProxy. One for each CPU when left out."""

    @property
    def all_instances(self) -> tuple[InstanceSettings, ...]:
        return (InstanceSettings.model_construct(socket=self.socket),) if self.socket else self.instances

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        if self.kind == "builtin":
            if unused := [key for key, value in self if key != "kind" and value]:
                raise ValueError(f'kind = "haproxy" is needed for {", ".join(unused)}')
        elif bool(self.socket) == bool(self.instances):
            raise ValueError('kind = "haproxy" needs either socket or [[dataplane.instances]], and not both')
        elif len({instance.socket for instance in self.instances}) < len(self.instances):
            raise ValueError("instances names the same socket twice")
        return self
