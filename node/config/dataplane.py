"""The `[dataplane]` table: who carries the traffic."""

from typing import Literal

from node.config.fields import RelativePath, Section


class DataPlaneSettings(Section):
    kind: Literal["builtin", "haproxy"] = "builtin"
    socket: RelativePath | None = None
