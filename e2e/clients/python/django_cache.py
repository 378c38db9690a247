"""Every method of Django's RedisCache."""

from django.conf import settings
from django.core.cache import caches

from members import FIRST, SECOND, becomes, url

BACKEND = "django.core.cache.backends.redis.RedisCache"
settings.configure(
    CACHES={
        "default": {"BACKEND": BACKEND, "LOCATION": url(FIRST, 1)},
        "other": {"BACKEND": BACKEND, "LOCATION": url(SECOND, 1)},
    }
)
writer, reader = caches["default"], caches["other"]

writer.set("user", {"name": "Zoë"}, timeout=1000)
becomes(lambda: reader.get("user"), {"name": "Zoë"})
assert reader.has_key("user")
assert writer.add("once", 1)
assert not reader.add("once", 2)
assert reader.incr("once", 10) == 11
assert writer.decr("once") == 10
assert writer.get_or_set("lazy", lambda: [1, 2]) == [1, 2]

pages = {f"page:{number}": f"text {number}" for number in range(200)}
assert writer.set_many(pages, timeout=1000) == []
becomes(lambda: reader.get_many(pages), pages)
writer.delete_many(pages)
becomes(lambda: reader.get_many(pages), {})

assert reader.touch("user", timeout=None)
assert reader.touch("user", timeout=1)
assert not reader.touch("missing", timeout=1)
becomes(lambda: writer.get("user"), None)
assert writer.delete("lazy")
assert writer.clear()
becomes(lambda: reader.get("once"), None)
