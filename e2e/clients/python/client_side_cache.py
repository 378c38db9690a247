"""redis-py's client-side cache answers repeated reads itself, and drops what has changed."""

import redis
from redis.cache import CacheConfig

from members import FIRST, SECOND, becomes

writer = redis.Redis("127.0.0.1", FIRST)
observer = redis.Redis("127.0.0.1", SECOND)
reader = redis.Redis("127.0.0.1", SECOND, protocol=3, cache_config=CacheConfig())

writer.set("key", "first")
writer.wait(1, 0)
assert reader.get("key") == b"first"
hits = observer.info("stats")["keyspace_hits"]
assert all(reader.get("key") == b"first" for _ in range(100))
assert observer.info("stats")["keyspace_hits"] == hits

writer.set("key", "second")
becomes(lambda: reader.get("key"), b"second")
writer.pexpire("key", 200)
becomes(lambda: reader.get("key"), None)
for flusher in (writer, observer):
    writer.set("key", "third")
    becomes(lambda: reader.get("key"), b"third")
    flusher.flushdb()
    becomes(lambda: reader.get("key"), None)
