import json
import threading

import pyarrow.csv
import pytest
from source_helpers import ONE_COLUMN, content_of
from werkzeug import Request, Response
from werkzeug.serving import make_server

import dask_scalable as ds


@pytest.fixture(scope="module")
def web():
    """Serve /BEHAVIOUR/t.FORMAT, by GET and with a signature only, and yield the URLs' template."""
    contents = {
        "parquet": content_of(ONE_COLUMN),
        "csv": content_of(ONE_COLUMN, pyarrow.csv.write_csv),
    }

    @Request.application
    def application(request):
        _, behaviour, file_name = request.path.split("/", 2)
        content = contents[file_name.rpartition(".")[2]]
        if request.method != "GET" or request.args.get("Signature") != "s3cret":
            return Response(status=403)
        if behaviour == "no-length":
            return Response(iter([content]))
        if behaviour == "ranges":
            return Response(content).make_conditional(request, True, len(content))
        return Response(content)

    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    query = "Credential=key/2026/region/s3&Signature=s3cret&a=b/c"
    yield f"http://127.0.0.1:{server.server_port}/{{}}?{query}"
    server.shutdown()


@pytest.mark.parametrize(
    "name", ["ranges/t.parquet", "ranges/t.csv", "whole/t.parquet", "whole/t.csv"]
)
def test_a_signed_url_is_read_and_its_query_goes_nowhere(name, web, run, tmp_path):
    url = web.format(name)
    output = tmp_path / "m"
    checkpoint = tmp_path / "c"
    status, out, err = run("fit", url, "-k", 3, "-o", output, "--checkpoint", checkpoint, "--json")
    assert status == 0
    document = json.loads(out)
    assert document["counts"] == [2000] * 3
    assert list(document["centers"][0]) == ["x"]
    assert b"s3cret" not in output.read_bytes() + checkpoint.read_bytes() + (out + err).encode()

    status, _, err = run("fit", url.replace("s3cret", "s3cret2"), "-o", output)
    assert status == 2
    assert "403" in err
    assert "s3cret" not in err


def test_a_server_without_lengths_or_ranges_is_refused_by_name(web, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.storage.web._MAX_BYTES_WITHOUT_RANGES", 1000)
    reasons = {"no-length": "does not tell the length", "whole": "serves no byte ranges"}
    for behaviour, reason in reasons.items():
        with pytest.raises(ds.InputError, match=f"{reason} of http://.*/t.csv, .* Download it"):
            ds.fit(web.format(f"{behaviour}/t.csv"), k=3)
