"""redis-py's locks, transactions and messages, django-redis, and the limits of Flask-Limiter."""

from concurrent.futures import ThreadPoolExecutor

import redis
from django.conf import settings
from django.core.cache import caches
from flask import Flask
from flask_limiter import Limiter

from members import FIRST, SECOND, becomes, url

PORTS = (FIRST, SECOND)


def in_parallel(work, clients) -> None:
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, [*clients] * 2))


def check_redis_py() -> None:
    first, second = clients = [redis.Redis.from_url(url(port)) for port in PORTS]
    with first.lock("job", timeout=1000) as lock:
        assert not second.lock("job").acquire(blocking=False)
        assert lock.extend(1000)
    assert second.lock("job").acquire(blocking=False)

    def add_one(pipeline) -> None:
        count = int(pipeline.get("watched") or 0)
        pipeline.multi()
        pipeline.set("watched", count + 1)

    in_parallel(lambda client: [client.transaction(add_one, "watched") for _ in range(10)], clients)
    becomes(lambda: second.get("watched"), b"40")

    listener = second.pubsub()
    listener.psubscribe("news.*")
    assert listener.get_message(timeout=60)["type"] == "psubscribe"
    first.publish("news.local", "rain")
    assert listener.get_message(timeout=60)["data"] == b"rain"


def check_django_redis() -> None:
    backend = "django_redis.cache.RedisCache"
    aliases = {"default": FIRST, "other": SECOND}
    settings.configure(
        CACHES={name: {"BACKEND": backend, "LOCATION": url(port, 1)} for name, port in aliases.items()}
    )
    first, second = caches["default"], caches["other"]
    first.set("visits", 0)
    becomes(lambda: second.get("visits"), 0)
    in_parallel(lambda name: [caches[name].incr("visits") for _ in range(25)], aliases)
    becomes(lambda: second.get("visits"), 100)
    with first.lock("report", timeout=1000):
        assert not second.lock("report").acquire(blocking=False)
    first.set_many({"page:1": 1, "page:2": 2}, timeout=1000)
    assert first.delete_pattern("page:*") == 2


def check_flask_limiter(strategy: str) -> None:
    def site(port: int):
        app = Flask(__name__)
        app.add_url_rule("/", "index", lambda: "hello")
        limits = {"default_limits": ["5 per year"], "storage_uri": url(port, 2), "strategy": strategy}
        app.limiter = Limiter(lambda: strategy, app=app, **limits)
        return app.test_client()

    statuses = [client.get("/").status_code for client in [site(port) for port in PORTS] * 4]
    assert statuses == [200] * 5 + [429] * 3, (strategy, statuses)


check_redis_py()
check_django_redis()
for name in ("fixed-window", "moving-window", "sliding-window-counter"):
    check_flask_limiter(name)
