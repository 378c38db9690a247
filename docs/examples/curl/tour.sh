#!/usr/bin/env bash
# A tour of Covey's HTTP API. Start `covey dev`, then run this.
set -euo pipefail
url=${COVEY_URL:-http://127.0.0.1:7070}/v1

# A value with a type and a lifetime.
curl -fsS -X PUT -H 'Content-Type: application/json' -d '{"name":"Ada"}' "$url/kv/user/42?ttl=10m"
curl -fsS -w '\n' "$url/kv/user/42"

# Change one field, and add to a counter. Both are atomic across the cluster.
curl -fsS -w '\n' -X PATCH -H 'Content-Type: application/merge-patch+json' -d '{"admin":true}' "$url/kv/user/42"
curl -fsS -w '\n' -X POST "$url/incr/visits?by=5"

# Create a key only if it is missing: the first try gets 204, and the second 412.
for holder in first second; do
  curl -sS -o /dev/null -w '%{http_code}\n' -X PUT -H 'If-None-Match: *' -d "$holder" "$url/kv/lock?ttl=30s"
done

# Count the keys under a prefix, and delete them.
curl -fsS "$url/count?prefix=user/"
curl -fsS -X DELETE "$url/kv?prefix=user/"
curl -sS -o /dev/null -w '%{http_code}\n' "$url/kv/user/42"
