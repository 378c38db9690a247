"""Two Flask applications share their cached views through Flask-Caching."""

from flask import Flask
from flask_caching import Cache

from members import FIRST, SECOND, becomes, url


def application(name: str, port: int) -> tuple[Flask, Cache]:
    app = Flask(name)
    cache = Cache(app, config={"CACHE_TYPE": "RedisCache", "CACHE_REDIS_URL": url(port)})

    @app.get("/page")
    @cache.cached(timeout=1000)
    def page() -> str:
        return f"made by {name}"

    return app, cache


first, writer = application("first", FIRST)
second, reader = application("second", SECOND)

assert first.test_client().get("/page").text == "made by first"
becomes(lambda: reader.has("view//page"), True)
assert second.test_client().get("/page").text == "made by first"

assert writer.add("once", 1, timeout=1000)
assert not reader.add("once", 2)
assert writer.cache.inc("visits", 5) == 5
assert reader.cache.dec("visits") == 4
writer.set_many({"a": [1], "b": {"c": 2}})
becomes(lambda: reader.get_many("a", "b"), [[1], {"c": 2}])
writer.delete_many("a", "b")
becomes(lambda: reader.get_many("a", "b"), [None, None])

assert writer.clear()
becomes(lambda: second.test_client().get("/page").text, "made by second")
