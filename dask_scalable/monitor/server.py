"""Serving the monitor: on loopback, to its own page only, and only with the token."""

import json
import os
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from dask_scalable.errors import Failure, InputError, for_shell, without_secrets
from dask_scalable.monitor.view import Monitor
from dask_scalable.ui.pages import asset, asset_file

TOKEN_VARIABLE = "DASK_SCALABLE_MONITOR_TOKEN"
_ASSETS = {
    "/plotly.js": "text/javascript",
    "/charts.js": "text/javascript",
    "/monitor.js": "text/javascript",
    "/style.css": "text/css",
}
_ACTIONS = ("/suspend", "/resume", "/stop", "/settings")
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'none'"
_LONGEST_BODY, _SECONDS_BETWEEN_VIEWS = 10_000, 0.7


class _Server(ThreadingHTTPServer):
    monitor: Monitor
    token: str

    def handle_error(self, *_: Any) -> None:
        """A page that is closed in the middle of a reply is no concern of the job's."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def log_message(self, *_: Any) -> None:
        """Addresses hold the token."""

    def _send(self, status: int, kind: str, text: str, **headers: str) -> None:
        content = text.encode(errors="replace")
        self.send_response(status)
        always = {
            "Content-Security-Policy": _POLICY,
            "Cache-Control": "no-store",
            "Referrer-Policy": "same-origin",
        }
        always |= {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(content))}
        for name, value in (always | {"X-Content-Type-Options": "nosniff"} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def _is_own(self, given: str) -> bool:
        """A foreign Host is another site's name that has been pointed at loopback. The port may be a tunnel's."""
        host = self.headers.get("Host", "")
        return (
            host.rpartition(":")[0] in ("127.0.0.1", "localhost")
            and self.headers.get("Origin", f"http://{host}") == f"http://{host}"
            and self.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
            and secrets.compare_digest(given.encode(), self.server.token.encode())
        )

    def _handle(self, answer: Callable[[str, dict[str, str]], None]) -> None:
        address = urlsplit(self.path)
        query = dict(parse_qsl(address.query))
        if not self._is_own(query.get("token", "")):
            return self._send(
                403, "text/plain", "Open the address that the job printed, with its token."
            )
        try:
            return answer(address.path, query)
        except (InputError, Failure, ValueError) as problem:
            return self._send(400, "text/plain", _message(problem))

    def do_GET(self) -> None:
        self._handle(self._show)

    def do_POST(self) -> None:
        self._handle(self._act)

    def _show(self, path: str, query: dict[str, str]) -> None:
        monitor = self.server.monitor
        if path == "/":
            self._send(200, "text/html", monitor.page(self.server.token))
        elif path in _ASSETS:
            self._send(200, _ASSETS[path], asset(path[1:]))
        elif path == "/status":
            # The page's request waits here, so that it hears at once when the job ends.
            monitor.ended.wait(_SECONDS_BETWEEN_VIEWS * ("wait" in query))
            self._send(
                200, "application/json", json.dumps(monitor.status(int(query.get("model", 0))))
            )
        elif path == "/job.toml":
            self._send(
                200,
                "application/toml",
                monitor.job_file(),
                **{"Content-Disposition": 'attachment; filename="job.toml"'},
            )
        elif path == "/open":
            # A report brings a policy of its own.
            policy = {
                "Content-Security-Policy": "sandbox allow-scripts allow-downloads; frame-ancestors 'none'"
            }
            self._send(200, "text/html", monitor.report(query.get("location", "")), **policy)
        else:
            self._send(404, "text/plain", "There is no such page.")

    def _act(self, path: str, _: dict[str, str]) -> None:
        length = int(self.headers.get("Content-Length", 0))
        if path not in _ACTIONS or not 0 <= length <= _LONGEST_BODY:
            raise InputError("There is no such control.")
        self.server.monitor.act(path[1:], json.loads(self.rfile.read(length) or "{}"))
        self._send(200, "application/json", "{}")


@contextmanager
def serving(monitor: Monitor, port: int, log: Callable[[str], None]) -> Iterator[None]:
    asset_file("plotly.js")
    try:
        server = _Server(("127.0.0.1", port), _Handler)
    except (OSError, OverflowError) as problem:
        raise InputError(f"--monitor-port {port} will not do: {problem}. Give another.") from None
    given = os.environ.get(TOKEN_VARIABLE)
    server.monitor, server.token = monitor, given or secrets.token_urlsafe(24)
    log(
        f"Monitor: http://127.0.0.1:{server.server_port}/?token={'$' + TOKEN_VARIABLE if given else server.token}"
    )
    threading.Thread(
        target=server.serve_forever, args=(0.02,), name="dask-scalable-monitor", daemon=True
    ).start()
    before = set(threading.enumerate())
    try:
        yield
        monitor.end("The job is done, and its result is saved.")
    except BaseException as problem:
        monitor.end(
            without_secrets(
                " ".join([_message(problem) or "Interrupted.", *getattr(problem, "__notes__", ())])
            )
        )
        raise
    finally:
        server.shutdown()
        for thread in set(threading.enumerate()) - before:
            if "process_request" in thread.name:
                thread.join(0.3)
        server.server_close()


def _message(problem: BaseException) -> str:
    return without_secrets(for_shell(getattr(problem, "template", str(problem))))
