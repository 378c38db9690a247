"""The two members that the command line names, and waiting for a write to reach the second."""

import sys
import time
from collections.abc import Callable

FIRST, SECOND = (int(port) for port in sys.argv[1:])
DEADLINE_SECONDS = 60


def url(port: int, database: int = 0) -> str:
    return f"redis://127.0.0.1:{port}/{database}"


def becomes(read: Callable[[], object], expected: object) -> None:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while (found := read()) != expected:
        assert time.monotonic() < deadline, f"got {found!r}, not {expected!r}"
        time.sleep(0.01)
