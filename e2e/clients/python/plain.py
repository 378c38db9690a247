"""redis-py, as an application uses it."""

import redis

from members import FIRST, SECOND, url


def check(protocol: int) -> None:
    writer, reader = (
        redis.Redis.from_url(url(port, protocol), protocol=protocol, client_name="shop")
        for port in (FIRST, SECOND)
    )
    binary = bytes(range(256)) * 1000
    assert writer.set(b"\xff\r\n", binary, ex=1000)
    assert writer.mset({"a": 1, "b": 2})
    assert writer.wait(1, 0) == 1
    assert reader.get(b"\xff\r\n") == binary
    assert 900 < reader.ttl(b"\xff\r\n") <= 1000
    assert reader.mget("a", "missing", "b") == [b"1", None, b"2"]

    assert writer.pipeline().incr("hits").expire("hits", 1000, nx=True).execute() == [1, True]
    assert reader.pipeline().incr("hits").expire("hits", 1000, nx=True).execute() == [2, False]
    assert writer.set("lock", "mine", nx=True)
    assert reader.set("lock", "theirs", nx=True, get=True) == b"mine"
    assert reader.incrbyfloat("price", 0.1) == 0.1
    assert writer.incrbyfloat("price", 0.2) == 0.3

    batch = writer.pipeline(transaction=False)
    for number in range(2000):
        batch.set(f"item:{number}", number)
    assert batch.wait(1, 0).execute() == [True] * 2000 + [1]
    assert sorted(reader.scan_iter("item:*")) == sorted(b"item:%d" % n for n in range(2000))

    try:
        reader.xlen("stream")
    except redis.ResponseError as error:
        assert "XLEN" in str(error)
    else:
        raise AssertionError("XLEN was accepted")
    assert reader.client_getname() in ("shop", b"shop")
    assert reader.info()[f"db{protocol}"]["keys"] == reader.dbsize() == 2006
    assert reader.config_get("databases") == {"databases": "16"}
    assert reader.command()["mset"]["step_count"] == 2


check(protocol=2)
check(protocol=3)
