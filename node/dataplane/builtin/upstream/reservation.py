"""A connection that has left its pool for good, because a client may have logged it in."""

from node.dataplane.builtin.http.http1.client import Http1Client
from node.dataplane.builtin.http.logins import auth_continues
from node.dataplane.builtin.http.streams import Upstream
from node.dataplane.builtin.upstream.pool import Pool


class Reservation:
    def __init__(self, lasting: bool) -> None:
        self.lasting = lasting
        """It outlasts the login. Otherwise the connection is kept only from one step to the next."""
        self.pool: Pool | None = None
        """Where the connection came from."""
        self._idle: Http1Client | None = None
        self._closed = False

    @property
    def is_ready(self) -> bool:
        return self._idle is not None and not self._idle.transport.is_closing()

    def take(self, pool: Pool) -> Upstream | None:
        """The connection, if it is open and leads where this pool does. Otherwise it is given up."""
        if pool is not self.pool or not self.is_ready:
            self._close_idle()
        self.pool = pool
        connection, self._idle = self._idle, None
        return connection

    def adopt(self, stream: Upstream) -> None:
        """Call it before the request is sent."""
        if isinstance(stream, Http1Client):
            stream.reserve(self._release)

    def close(self) -> None:
        """A connection in use is closed as it comes back."""
        self._closed = True
        self._close_idle()

    def _release(self, connection: Http1Client, now: float) -> None:
        self._close_idle()
        if self._closed or not (self.lasting or auth_continues(connection.response)):
            connection.close()
        else:
            connection.reused = True
            self._idle = connection

    def _close_idle(self) -> None:
        if self._idle is not None:
            self._idle.close()
            self._idle = None
