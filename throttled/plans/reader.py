"""The child process: a job on stdin, and on stdout the packed rows or why there are none."""

import gc
import logging
import os
import pickle
import signal
import sys
from collections.abc import Iterable

from throttled.plans.collecting import Collector
from throttled.plans.from_file import read_file
from throttled.plans.sources import (
    READ_SECONDS,
    UNREADABLE,
    FileSource,
    Job,
    RawRow,
    ReadError,
    SqlSource,
)

_NICE_FROM_ROW = 20_000


def read(job: Job) -> bytes:
    """Raises ReadError."""
    collector = Collector(job)
    for count, row in enumerate(_rows(job, collector)):
        collector.add(*row)
        if count == _NICE_FROM_ROW:
            os.nice(5)  # a long read gives way to the mail
    return collector.packed()


def _rows(job: Job, collector: Collector) -> Iterable[RawRow]:
    if isinstance(job.source, FileSource):
        return read_file(job.source.path, job.plans, collector.wrong)
    if isinstance(job.source, SqlSource):
        from throttled.plans.from_sql import read_query

        return read_query(job.source)
    from throttled.plans.from_redis import read_hash  # coredis is optional

    return read_hash(job.source)


def main() -> None:
    # Its own limit, so that it also ends when the daemon has been killed.
    signal.alarm(READ_SECONDS)
    gc.disable()
    logging.disable()
    try:
        sys.stdout.buffer.write(read(pickle.load(sys.stdin.buffer)))
    except ReadError as error:
        sys.stdout.buffer.write(str(error).encode("utf-8", "backslashreplace"))
        sys.exit(UNREADABLE)
    except Exception as error:
        # Its text may quote anything, a password too.
        print(f"the reader failed with {type(error).__name__}", end="")
        sys.exit(UNREADABLE)


if __name__ == "__main__":
    main()
