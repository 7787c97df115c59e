"""Telling a moved or copied file from a new one, so that no row counts twice."""

from contextlib import suppress

from dask_scalable.errors import InputError
from dask_scalable.history import SourceFile
from dask_scalable.sources.storage.listing import File, list_files
from dask_scalable.sources.storage.locations import Location, Options


def is_copy(file: File, record: SourceFile, old: SourceFile, storage_options: Options) -> bool:
    """Whether `file`, of which `record` tells, has the rows of `old`.

    Different rows can have equal footers, and equal rows different ETags, so then some content is compared.
    """
    if (record.size, record.digest) != (old.size, old.digest):
        return False
    if (old.mark and record.mark == old.mark) or record.location == old.location:
        return True
    if record.table or old.table:
        return record.has_content_of(old)
    if old.mark.startswith("bytes"):
        return file.content_mark() == old.mark
    original = None
    with suppress(InputError):
        original = next(iter(list_files(Location.of(old.location, storage_options)).files), None)
    # If the original is gone, it has been moved here.
    return (
        original is None
        or original.mark() != old.mark
        or original.content_mark() == file.content_mark()
    )
