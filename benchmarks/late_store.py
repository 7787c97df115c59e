"""As much of S3 as reading needs: `python -m benchmarks.late_store PORT DELAY`.

Each folder in the work folder is a bucket. The root gives the traffic since it was last asked.
moto would not do: it loads a whole object for each range of it, and would set the pace.
"""

import asyncio
import os
import sys
from pathlib import Path
from typing import Any

from aiohttp import web

from benchmarks.workloads.folders import WORK

_LISTED_AT_A_TIME = 1000


def serve(port: int, delay: float) -> None:
    """Answer each request `delay` seconds late, until the process is ended."""
    traffic = {"requests": 0, "bytes": 0}

    async def reply(request: Any) -> Any:
        bucket, _, key = request.path.strip("/").partition("/")
        if not bucket:
            report = web.json_response(traffic)
            traffic.update(requests=0, bytes=0)
            return report
        traffic["requests"] += 1
        await asyncio.sleep(delay)
        if bucket not in os.listdir(WORK) or "/" in key:
            return web.Response(status=404)
        if not key:
            return web.Response(text=_listing(WORK / bucket, request.query))
        path = WORK / bucket / key
        if request.method == "GET":
            offsets = range(path.stat().st_size)
            traffic["bytes"] += len(offsets[request.http_range])
        return web.FileResponse(path)

    application = web.Application()
    application.router.add_get("/{path:.*}", reply)
    web.run_app(application, host="127.0.0.1", port=port, access_log=None)


def _listing(folder: Path, query: Any) -> str:
    """Return one page of the folder's listing, as S3's XML."""
    prefix = query.get("prefix", "")
    names = [name for name in sorted(os.listdir(folder)) if name.startswith(prefix)]
    start = int(query.get("continuation-token", 0))
    end = start + int(query.get("max-keys", _LISTED_AT_A_TIME))
    page = names[start:end]
    is_cut = end < len(names)
    parts = [f"<KeyCount>{len(page)}</KeyCount><IsTruncated>{str(is_cut).lower()}</IsTruncated>"]
    if is_cut:
        parts.append(f"<NextContinuationToken>{end}</NextContinuationToken>")
    for name in page:
        size = (folder / name).stat().st_size
        parts.append(f"<Contents><Key>{name}</Key><Size>{size}</Size></Contents>")
    return f"<ListBucketResult>{''.join(parts)}</ListBucketResult>"


if __name__ == "__main__":
    serve(int(sys.argv[1]), float(sys.argv[2]))
