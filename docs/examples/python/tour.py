"""A tour of Covey's HTTP API, with the standard library alone. Start `covey dev`, then run this."""

import json
import os
from collections.abc import Callable, Iterator
from http.client import HTTPConnection, HTTPResponse
from urllib.parse import quote, urlsplit

ADDRESS = urlsplit(os.environ.get("COVEY_URL", "http://127.0.0.1:7070")).netloc
# One connection for all requests: opening one costs many times more than a read.
connection = HTTPConnection(ADDRESS)


def call(
    method: str, path: str, body: str = "", headers: dict[str, str] | None = None, allow: int = 0
) -> tuple[HTTPResponse, str]:
    """Sends a request, and raises on any error status but `allow`."""
    connection.request(method, f"/v1/{path}", body.encode(), headers or {})
    response = connection.getresponse()
    text = response.read().decode()
    if response.status >= 400 and response.status != allow:
        raise RuntimeError(json.loads(text)["detail"])
    return response, text


def cached(key: str, compute: Callable[[], str]) -> str:
    """On a miss one caller in the whole cluster computes the value, and the others wait for it."""
    response, value = call("GET", f"kv/{quote(key)}?lease=10s", allow=404)
    if lease := response.getheader("Covey-Lease"):
        value = compute()
        # 412 means that the key was invalidated meanwhile, so this value must not be cached.
        call("PUT", f"kv/{quote(key)}?ttl=5m&lease={lease}", value, allow=412)
    return value


def allowed(user: str, per_minute: int) -> bool:
    """A rate limit that counts across all pods."""
    _, count = call("POST", f"incr/rate/{quote(user)}?ttl=1m")
    return int(count) <= per_minute


def update(key: str, change: Callable[[str], str]) -> str:
    """Reads, changes and writes a value, again if somebody else was quicker."""
    while True:
        read, old = call("GET", f"kv/{quote(key)}")
        new = change(old)
        written, _ = call("PUT", f"kv/{quote(key)}", new, {"If-Match": read.headers["ETag"]}, allow=412)
        if written.status != 412:
            return new


def watch(prefix: str) -> Iterator[tuple[str, dict[str, object]]]:
    """Yields the keys under a prefix, then `synced`, then every change."""
    stream = HTTPConnection(ADDRESS)
    stream.request("GET", f"/v1/watch?snapshot=true&prefix={quote(prefix)}")
    event = ""
    for line in stream.getresponse():
        field, _, value = line.decode().rstrip("\n").partition(": ")
        if field == "event":
            event = value
        elif field == "data":
            yield event, json.loads(value)


def report() -> str:
    print("computing the report")
    return "42 pages"


def main() -> None:
    for _ in range(2):
        print("report:", cached("report", report))

    print("allowed:", *("yes" if allowed("ada", per_minute=2) else "no" for _ in range(3)))

    call("PUT", "kv/stock", "10")
    print("stock:", update("stock", lambda count: str(int(count) - 1)))

    # A service registers itself. It would then send a heartbeat every few seconds.
    call("PUT", "sessions/web-0?ttl=30s")
    call("PUT", "kv/services/web/web-0?session=web-0", "10.0.0.7:8080")
    call("POST", "sessions/web-0/heartbeat")
    for event, data in watch("services/web/"):
        if event == "synced":
            call("DELETE", "sessions/web-0")
        else:
            print(event, data.get("key"))
        if event == "delete":
            break


if __name__ == "__main__":
    main()
