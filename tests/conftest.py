import logging
import os
import shutil
import socket
import subprocess
import tempfile
import threading
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import PUBLIC_DATA
from hypothesis import HealthCheck, settings

# Before any client or worker exists: the credential chain must never reach an outside address.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    MLFLOW_DISABLE_TELEMETRY="true",
    HF_HUB_DISABLE_TELEMETRY="1",
    DO_NOT_TRACK="1",
)
for name in ("DASK_SCHEDULER_ADDRESS", "AWS_PROFILE", "AWS_SESSION_TOKEN", "DASK_SCALABLE_DEBUG"):
    os.environ.pop(name, None)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public():
    """Finds a public table by name."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip("the public tables are not in ../shared/data")
    return lambda name: next(PUBLIC_DATA.glob(f"*/{name}.parquet"))


class S3:
    """moto's S3 on loopback, counting the bytes of objects that it serves."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        self.served = []  # the size of each reply that read a Parquet file
        self.fault = None  # from a reply's size to "500", "503", "cut" or None
        self.denial = None  # from a request's method, path and query to None, or the code of a 403
        self._conditional_write = threading.Lock()
        self._app = DomainDispatcherApplication(create_backend_app)
        self.server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self.server.server_port}"

    def _serve(self, environ, start_response):
        method = environ["REQUEST_METHOD"]
        path = environ["PATH_INFO"]
        code = self.denial(method, path, environ.get("QUERY_STRING")) if self.denial else None
        if code:
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
            start_response("403 Forbidden", [("Content-Length", str(len(body)))])
            return [body]
        head, body = self._ask_moto(environ)
        if method == "GET" and path.endswith(".parquet"):
            head, body = self._apply_fault(head, body)
            self.served.append(len(body))
        start_response(*head)
        return [body]

    def _ask_moto(self, environ):
        """Return moto's status and headers, and its body."""
        head = []
        # S3's conditional writes are atomic, but moto checks and then writes.
        lock = self._conditional_write if "HTTP_IF_NONE_MATCH" in environ else nullcontext()
        with lock:
            body = b"".join(self._app(environ, lambda *arguments: head.extend(arguments)))
        return head, body

    def _apply_fault(self, head, body):
        """Return the reply as `fault` would have it: whole, cut short, or an error."""
        fault = self.fault(len(body)) if self.fault else None
        if not fault:
            return head, body
        if fault == "cut":
            return head, body[: len(body) // 2]
        code = {"500": "InternalError", "503": "SlowDown"}[fault]
        error = f"<Error><Code>{code}</Code></Error>".encode()
        return [f"{fault} Fault", [("Content-Length", str(len(error)))]], error


@pytest.fixture(scope="session")
def s3():
    import s3fs

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    store = S3()
    threading.Thread(target=store.server.serve_forever, daemon=True).start()
    os.environ["AWS_ENDPOINT_URL"] = store.endpoint
    s3fs.S3FileSystem.clear_instance_cache()
    store.files = s3fs.S3FileSystem(use_listings_cache=False)
    store.files.mkdir("bucket")
    yield store
    store.server.shutdown()


@pytest.fixture(scope="session")
def processes(s3):
    """The address of a cluster of three worker processes that can reach the S3 server."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=3,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(scope="session")
def wide_folder(tmp_path_factory):
    """12 files that make 12 partitions in 4 rounds.

    One column has gaps, and one category is only in the last files.
    """
    folder = tmp_path_factory.mktemp("table")
    random = np.random.default_rng(0)
    for number in range(12):
        group = random.integers(0, 5 if number > 9 else 4, 200_000)
        columns = {
            "a": random.normal(size=len(group)) + 8 * group,
            "b": random.normal(size=len(group)) - 8 * group,
        }
        columns["b"][random.random(len(group)) < 0.01] = np.nan
        columns["kind"] = pa.array(["p", "q", "r", "s", "late"]).take(group)
        columns["unused"] = random.random(len(group))
        pq.write_table(
            pa.table(columns), folder / f"part-{number:02d}.parquet", use_dictionary=["kind"]
        )
    return folder


@pytest.fixture(scope="session")
def remote(s3, wide_folder):
    s3.files.put(f"{wide_folder}/", "bucket/table/", recursive=True)
    return "s3://bucket/table/"


@pytest.fixture(scope="session")
def topics_folder(tmp_path_factory):
    from topics import in_files, topics

    return in_files(topics().table, tmp_path_factory.mktemp("topics"))


@pytest.fixture(scope="session")
def topics_model(topics_folder):
    """A model of embeddings, from the scan that keeps one cell a cluster."""
    from topics import OPTIONS

    from dask_scalable import fit

    return fit(topics_folder, **OPTIONS)


@pytest.fixture(scope="session")
def postgres_server():
    """The URL of a new PostgreSQL server on loopback."""
    folders = [os.environ["PATH"], *map(str, Path("/usr/lib/postgresql").glob("*/bin"))]
    initdb = shutil.which("initdb", path=os.pathsep.join(folders[::-1]))
    if initdb is None:
        pytest.skip("PostgreSQL is not installed")
    # It refuses to run as root.
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as scratch, socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
        free.close()
        os.chmod(scratch, 0o777)
        Path(scratch, "password").write_text("hunter2")
        pg_ctl = Path(initdb).with_name("pg_ctl")
        data = f"{scratch}/data"
        login = ["-U", "analyst", "-A", "scram-sha-256", "--pwfile", f"{scratch}/password"]
        options = (
            f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off"
        )
        for command in (
            [initdb, "-N", "--encoding=UTF8", "--locale=C", *login, data],
            [pg_ctl, "-D", data, "-w", "-l", f"{scratch}/log", "-o", options, "start"],
        ):
            subprocess.run(command, check=True, cwd=scratch, stdout=subprocess.DEVNULL, **user)
        try:
            yield f"postgresql://analyst:hunter2@127.0.0.1:{port}/postgres"
        finally:
            subprocess.run(
                [pg_ctl, "-D", data, "-m", "immediate", "stop"], check=True, cwd=scratch, **user
            )


@pytest.fixture
def run(capsys):
    """Runs the command line in this process: (exit status, standard output, standard error)."""
    from dask_scalable.cli.main import main

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        logging.disable(logging.NOTSET)
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.fixture
def small_partitions(monkeypatch):
    """Lets a small table make many partitions and rounds."""
    monkeypatch.setattr("dask_scalable.sources.table.PARTITION_ROWS", 2000)


@pytest.fixture
def few_probes(monkeypatch):
    """Saves most of a small cube's time, for tests that do not look at its intervals."""
    for name in ("build._N_PROBES", "build._N_FEWER_PROBES", "merging._N_PROBES"):
        monkeypatch.setattr(f"dask_scalable.queries.cube.{name}", 60)
