import uuid

import pytest


@pytest.fixture(params=["local", "s3"])
def place(request, tmp_path):
    """Return a URL for a table, and deltalake's options for it."""
    if request.param == "local":
        return str(tmp_path / "sales"), None
    endpoint = request.getfixturevalue("s3").endpoint
    options = {"aws_endpoint_url": endpoint, "aws_allow_http": "true"}
    return f"s3://bucket/{uuid.uuid4().hex}", options
