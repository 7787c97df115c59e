"""The monitor opens stored files without handing the job's credentials to another server."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from dask_scalable import fit
from dask_scalable.engine.running.control import Control
from dask_scalable.monitor.view import Monitor
from dask_scalable.sources.storage.locations import Location


@contextmanager
def web_server(folder, tokens_seen):
    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            tokens_seen.add(self.headers["Authorization"])

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_storage_options_go_only_to_the_outputs_server(tmp_path):
    fit({"x": [0.0, 0.1, 5.0, 5.1]}, k=2).save(tmp_path / "a.model")
    seen_at_home = set()
    seen_elsewhere = set()
    with web_server(tmp_path, seen_at_home) as home, web_server(tmp_path, seen_elsewhere) as other:
        output = Location.of(f"{home}/new.model", {"headers": {"Authorization": "token"}})
        monitor = Monitor(Control(), "fit", [output], job_text=str)
        assert "a.model" in monitor.report(f"{home}/a.model")
        assert "a.model" in monitor.report(f"{other}/a.model")
    assert seen_at_home == {"token"}
    assert seen_elsewhere == {None}
