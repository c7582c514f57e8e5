"""The `[trust]` table: which sites may run this site's requests (`send_*`), and whose may run here (`serve_*`)."""

from pydantic import Field

from node.config.fields import Section, SiteName

MAX_LISTED_SITES = 1000  # in any list of sites; a cluster has no more members


class Trust(Section):
    """An allow list that is left out allows every member. A deny list wins over an allow list."""

    send_allow: frozenset[SiteName] | None = Field(default=None, max_length=MAX_LISTED_SITES)
    send_deny: frozenset[SiteName] = Field(default=frozenset(), max_length=MAX_LISTED_SITES)
    serve_allow: frozenset[SiteName] | None = Field(default=None, max_length=MAX_LISTED_SITES)
    serve_deny: frozenset[SiteName] = Field(default=frozenset(), max_length=MAX_LISTED_SITES)
    banned: frozenset[SiteName] = Field(default=frozenset(), max_length=MAX_LISTED_SITES)
    """Sites whose messages are refused altogether, gossip included."""
    max_foreign_load: float | None = Field(default=None, ge=0, le=1)
    """The share of this site's capacity that other sites' requests may take."""

    def sends_to(self, site: str) -> bool:
        return self._admits(site, self.send_allow, self.send_deny)

    def serves(self, site: str) -> bool:
        return self._admits(site, self.serve_allow, self.serve_deny)

    def _admits(self, site: str, allow: frozenset[str] | None, deny: frozenset[str]) -> bool:
        return site not in self.banned and site not in deny and (allow is None or site in allow)
