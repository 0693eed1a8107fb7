"""A relay in front of the test database, so that a test can break its own connections and no others."""

import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

import psycopg
from sqlalchemy import make_url


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        relay, client = self.server, self.request
        with suppress(OSError), relay.connect() as database:
            while relay.up:
                for source in select.select([client, database], [], [], 0.05)[0]:
                    if not (data := source.recv(65_536)) or not relay.up:
                        return None
                    if source is client and relay.at_commit and b"COMMIT\0" in data:
                        return self._break_at_commit(database, data)
                    (database if source is client else client).sendall(data)
        return None

    def _break_at_commit(self, database, data):
        when, self.server.at_commit = self.server.at_commit, None
        if when == "after":
            database.sendall(data)
            database.recv(65_536)


class Relay(socketserver.ThreadingTCPServer):
    """Set `up`, or set `at_commit` to break the next commit "before" or "after" the database gets it."""

    up, at_commit = True, None

    def __init__(self, url):
        super().__init__(("127.0.0.1", 0), _Connection)
        with psycopg.connect(url) as probe:
            self._host, self._port = probe.info.host, probe.info.port
        plain = {"sslmode": "disable", "gssencmode": "disable"}
        relayed = make_url(url).set(host="127.0.0.1", port=self.server_address[1], query=plain)
        self.url = relayed.render_as_string(hide_password=False)

    def connect(self):
        if not self._host.startswith("/"):
            return socket.create_connection((self._host, self._port))
        local = socket.socket(socket.AF_UNIX)
        local.connect(f"{self._host}/.s.PGSQL.{self._port}")
        return local


@contextmanager
def relay_to(url):
    with Relay(url) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield relay
        finally:
            relay.up = False
            relay.shutdown()
