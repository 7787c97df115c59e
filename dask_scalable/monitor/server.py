"""Serving the monitor: on loopback, to its own page only, and only with the token."""

import json
import os
import secrets
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from dask_scalable.errors import Failure, InputError, spell_for_shell, without_secrets
from dask_scalable.monitor.view import Monitor
from dask_scalable.ui.pages import asset, asset_file

TOKEN_VARIABLE = "DASK_SCALABLE_MONITOR_TOKEN"

_TYPE_OF_ASSET = {
    "/plotly.js": "text/javascript",
    "/charts.js": "text/javascript",
    "/monitor.js": "text/javascript",
    "/style.css": "text/css",
}
_ACTIONS = ("/suspend", "/resume", "/stop", "/settings")
_PAGE_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'"
)
# A report brings a policy of its own.
_REPORT_POLICY = "sandbox allow-scripts allow-downloads; frame-ancestors 'none'"

_TOKEN_BYTES = 24
_MAX_BODY_BYTES = 10_000
_SECONDS_BETWEEN_VIEWS = 0.7
_SECONDS_BETWEEN_SHUTDOWN_CHECKS = 0.02
_SECONDS_FOR_LAST_REPLY = 0.3

QueryString = dict[str, str]


@contextmanager
def serving(monitor: Monitor, port: int, log: Callable[[str], None]) -> Iterator[None]:
    """Serve the monitor while the block runs, and then tell the page how the job ended.

    Port 0 picks a free one. The page's address goes to `log`.
    """
    # If plotly is not installed, say so before the job starts.
    asset_file("plotly.js")
    server = _start_server(monitor, port, log)
    earlier_threads = set(threading.enumerate())
    try:
        yield
        monitor.end("The job is done, and its result is saved.")
    except BaseException as problem:
        sentences = [_message_of(problem) or "Interrupted.", *getattr(problem, "__notes__", ())]
        monitor.end(without_secrets(" ".join(sentences)))
        raise
    finally:
        server.shutdown()
        # Let replies that are under way reach the page.
        for thread in set(threading.enumerate()) - earlier_threads:
            if "process_request" in thread.name:
                thread.join(_SECONDS_FOR_LAST_REPLY)
        server.server_close()


def _start_server(monitor: Monitor, port: int, log: Callable[[str], None]) -> "_MonitorServer":
    """Listen on loopback in a thread, and log the address. A user's own token is not logged."""
    users_token = os.environ.get(TOKEN_VARIABLE)
    token = users_token or secrets.token_urlsafe(_TOKEN_BYTES)
    try:
        server = _MonitorServer(port, monitor, token)
    except (OSError, OverflowError) as problem:
        raise InputError(f"--monitor-port {port} will not do: {problem}. Give another.") from None
    shown_token = f"${TOKEN_VARIABLE}" if users_token else token
    log(f"Monitor: http://127.0.0.1:{server.server_port}/?token={shown_token}")
    thread = threading.Thread(
        target=server.serve_forever,
        args=(_SECONDS_BETWEEN_SHUTDOWN_CHECKS,),
        name="dask-scalable-monitor",
        daemon=True,
    )
    thread.start()
    return server


class _MonitorServer(ThreadingHTTPServer):
    def __init__(self, port: int, monitor: Monitor, token: str) -> None:
        super().__init__(("127.0.0.1", port), _MonitorHandler)
        self.monitor = monitor
        self.token = token

    def handle_error(self, *_: Any) -> None:
        """Print nothing: a page closed in the middle of a reply is no concern of the job's."""


class _MonitorHandler(BaseHTTPRequestHandler):
    """Answers one request: GET shows something, and POST works a control."""

    server: _MonitorServer
    timeout = 30  # seconds

    def log_message(self, *_: Any) -> None:
        """Log nothing, since addresses hold the token."""

    def do_GET(self) -> None:
        self._respond_with(self._show)

    def do_POST(self) -> None:
        self._respond_with(self._act)

    def _respond_with(self, respond: Callable[[str, QueryString], None]) -> None:
        """Call `respond` if the request is allowed, and send any error of its as plain text."""
        address = urlsplit(self.path)
        query = dict(parse_qsl(address.query))
        if not (self._is_from_own_page() and self._has_token(query)):
            advice = "Open the address that the job printed, with its token."
            self._send("text/plain", advice, status=HTTPStatus.FORBIDDEN)
            return
        try:
            respond(address.path, query)
        except (InputError, Failure, ValueError) as problem:
            self._send("text/plain", _message_of(problem), status=HTTPStatus.BAD_REQUEST)

    def _is_from_own_page(self) -> bool:
        """Return whether the request is for loopback, and no other site has made it."""
        # A foreign Host is another site's name that has been pointed at loopback. The port may be
        # a tunnel's, so it is not checked.
        host = self.headers.get("Host", "")
        host_name, _, _port = host.rpartition(":")
        own_origin = f"http://{host}"
        return (
            host_name in ("127.0.0.1", "localhost")
            and self.headers.get("Origin", own_origin) == own_origin
            and self.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        )

    def _has_token(self, query: QueryString) -> bool:
        return secrets.compare_digest(query.get("token", "").encode(), self.server.token.encode())

    def _show(self, path: str, query: QueryString) -> None:
        """Send the page, an asset, the job's status, its job file, or a stored file's report."""
        monitor = self.server.monitor
        if path == "/":
            self._send("text/html", monitor.page(self.server.token))
        elif path in _TYPE_OF_ASSET:
            self._send(_TYPE_OF_ASSET[path], asset(path.removeprefix("/")))
        elif path == "/status":
            if "wait" in query:
                # The page's request waits here, so that it hears at once when the job ends.
                monitor.ended.wait(_SECONDS_BETWEEN_VIEWS)
            model_number = int(query.get("model", 0))
            self._send("application/json", json.dumps(monitor.status(model_number)))
        elif path == "/job.toml":
            as_download = {"Content-Disposition": 'attachment; filename="job.toml"'}
            self._send("application/toml", monitor.job_file(), headers=as_download)
        elif path == "/open":
            report = monitor.report(query.get("location", ""))
            self._send("text/html", report, headers={"Content-Security-Policy": _REPORT_POLICY})
        else:
            self._send("text/plain", "There is no such page.", status=HTTPStatus.NOT_FOUND)

    def _act(self, path: str, _query: QueryString) -> None:
        n_bytes = int(self.headers.get("Content-Length", 0))
        if path not in _ACTIONS or not 0 <= n_bytes <= _MAX_BODY_BYTES:
            raise InputError("There is no such control.")
        body = json.loads(self.rfile.read(n_bytes) or "{}")
        self.server.monitor.act(path.removeprefix("/"), body)
        self._send("application/json", "{}")

    def _send(
        self,
        content_type: str,
        text: str,
        *,
        status: HTTPStatus = HTTPStatus.OK,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """Send a whole reply. `headers` add to the usual ones, or replace them."""
        content = text.encode(errors="replace")
        all_headers = {
            "Content-Security-Policy": _PAGE_POLICY,
            "Cache-Control": "no-store",
            "Referrer-Policy": "same-origin",
            "Content-Type": f"{content_type}; charset=utf-8",
            "Content-Length": str(len(content)),
            "X-Content-Type-Options": "nosniff",
            **(headers or {}),
        }
        self.send_response(status)
        for name, value in all_headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)


def _message_of(problem: BaseException) -> str:
    """Return an error's text with settings spelled as flags, and without secrets."""
    template = getattr(problem, "template", str(problem))
    return without_secrets(spell_for_shell(template))
