"""Settings of the traffic itself: backends, routes, limits and timeouts."""

from pydantic import Field

from node.config.fields import Section


class Backend(Section):
    urls: tuple[str, ...] = Field(min_length=1)
    concurrency: int | None = Field(default=None, ge=1, le=100_000)


class HttpSettings(Section):
    """The top-level keys that the data plane reads."""

    backend: Backend
