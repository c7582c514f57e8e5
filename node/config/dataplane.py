"""The `[dataplane]` table: whether the built-in forwarder or HAProxy carries the requests, and how to reach HAProxy."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from node.config.fields import Address, RelativePath, Section

MAX_INSTANCES = 32
Account = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_.-]{0,31}$")]


class InstanceSettings(Section):
    """One of `[[dataplane.instances]]`, for a site that runs several HAProxy processes."""

    socket: RelativePath
    """The Unix socket of its runtime API."""
    listen: Address | None = None
    """This and `relay_listen` override the site's addresses of the same names."""
    relay_listen: Address | None = None


class DataPlaneSettings(Section):
    """The `[dataplane]` table. Every key but `kind` is for HAProxy."""

    kind: Literal["builtin", "haproxy"] = "builtin"
    socket: RelativePath | None = None
    """HAProxy's runtime API, a Unix socket."""
    instances: tuple[InstanceSettings, ...] = Field(default=(), max_length=MAX_INSTANCES)
    """Several HAProxy processes, in place of the one at `socket`."""
    user: Account | None = None
    """HAProxy runs as this user and its group of the same name, once it has started as root."""
    socket_group: Account | None = None
    """The group that may use the runtime API: the daemon's."""
    threads: int | None = Field(default=None, ge=1, le=64)
    """The threads of each HAProxy process. One for each CPU when left out."""

    @property
    def all_instances(self) -> tuple[InstanceSettings, ...]:
        """The HAProxy processes, whether the config names them with `socket` or with `instances`."""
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
