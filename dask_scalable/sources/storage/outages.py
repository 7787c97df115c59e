"""Telling a disk or store that fails from a request that is wrong.

The same request may succeed later after an outage, but never after bad input. Each store's client
has exceptions of its own, and none need be installed, so they are known by their names.
"""

import errno
import re
from collections.abc import Iterator, Mapping
from http import HTTPStatus

_OUTAGE_ERRNOS = {
    errno.ENOSPC,  # a full disk
    errno.EDQUOT,  # a full quota
    errno.EFBIG,  # a limit on file size
    errno.EIO,
    errno.ESTALE,
    errno.EMFILE,
    errno.ENFILE,
    errno.ENOMEM,
    errno.ENETDOWN,
    errno.ENETUNREACH,
    errno.EHOSTDOWN,
    errno.EHOSTUNREACH,
}
_OUTAGE_CLASS_NAMES = {
    "ConnectionError",  # of Python, botocore and requests
    "TimeoutError",
    "HTTPClientError",  # botocore
    "IncompleteReadError",  # botocore and Azure
    "ResponseParserError",  # botocore
    "ClientConnectionError",  # aiohttp
    "ClientPayloadError",  # aiohttp
    "ServiceRequestError",  # Azure
    "ServiceResponseError",  # Azure
}
# The clients inside deltalake and Arrow give only a text.
_OUTAGE_TEXT = re.compile(
    r"error sending request|status code:? (429|50[0234])\b"
    r"|AWS Error (NETWORK_CONNECTION|SLOW_DOWN|SERVICE_UNAVAILABLE|INTERNAL_FAILURE)"
)


def outage_behind(problem: Exception) -> Exception | None:
    """Return the error that shows a full or failing disk or store, or None if there is none."""
    for error in _with_causes(problem):
        status = _status_in(error)
        if status is not None:
            # The reply counts for more than an errno: s3fs gives EIO for any that it does not know.
            is_outage = _is_outage_status(status) or isinstance(problem, TimeoutError)
            return error if is_outage else None
    return next(filter(_shows_outage, _with_causes(problem)), None)


def http_status(problem: Exception) -> int | None:
    """Return the status of the store's reply that led to an error, or None if there was none."""
    statuses = map(_status_in, _with_causes(problem))
    return next(filter(None, statuses), None)


def _status_in(error: Exception) -> int | None:
    """Return the HTTP status that this very error holds, unless it is one of success."""
    boto_reply = getattr(error, "response", None)
    if isinstance(boto_reply, Mapping):
        return boto_reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
    for name in ("status", "status_code", "code"):
        status = getattr(error, name, None)
        if isinstance(status, int) and status >= HTTPStatus.MULTIPLE_CHOICES:
            return status
    return None


def _is_outage_status(status: int) -> bool:
    if status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.CONFLICT, HTTPStatus.TOO_MANY_REQUESTS):
        return True
    return status >= HTTPStatus.INTERNAL_SERVER_ERROR and status != HTTPStatus.NOT_IMPLEMENTED


def _shows_outage(error: Exception) -> bool:
    if isinstance(error, OSError) and error.errno in _OUTAGE_ERRNOS:
        return True
    class_names = {error_class.__name__ for error_class in type(error).__mro__}
    return bool(class_names & _OUTAGE_CLASS_NAMES or _OUTAGE_TEXT.search(str(error)))


def _with_causes(problem: Exception) -> Iterator[Exception]:
    """Yield an error, and then those that it was raised from."""
    chain: list[Exception] = []
    error: BaseException | None = problem
    while isinstance(error, Exception) and error not in chain:
        chain.append(error)
        yield error
        error = error.__cause__
