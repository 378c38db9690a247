// node-redis in both protocols, and with its client-side cache. The arguments are two members' ports.

import assert from "node:assert/strict";
import { BasicClientSideCache, createClient } from "redis";

const [first, second] = process.argv.slice(2);
const connect = (port, options) => createClient({ url: `redis://127.0.0.1:${port}`, ...options }).connect();

for (const RESP of [2, 3]) {
  const writer = await connect(first, { RESP, database: RESP, name: "shop" });
  const reader = await connect(second, { RESP, database: RESP });
  assert.equal(await writer.set("greeting", "héllo", { expiration: { type: "PX", value: 1e6 } }), "OK");
  const keys = Array.from({ length: 500 }, (_, number) => `item:${number}`);
  await Promise.all(keys.map((key) => writer.set(key, key)));
  assert.equal(await writer.wait(1, 0), 1);
  assert.deepEqual(await reader.mGet(["greeting", "missing"]), ["héllo", null]);
  assert.equal(await reader.set("greeting", "other", { condition: "NX" }), null);
  assert.deepEqual(await writer.multi().incr("hits").expire("hits", 1000).exec(), [1, 1]);
  assert.equal(await reader.incrBy("hits", 2), 3);

  const found = [];
  for await (const batch of reader.scanIterator({ MATCH: "item:*", TYPE: "string" })) found.push(...batch);
  assert.deepEqual(found.sort(), keys.sort());
  assert.equal(await reader.unlink(keys), 500);
  await assert.rejects(reader.xLen("stream"), /XLEN/);
  await Promise.all([writer.close(), reader.close()]);
}

const clientSideCache = new BasicClientSideCache();
const [writer, reader] = [await connect(first), await connect(second, { RESP: 3, clientSideCache })];
for (const value of ["first", "second"]) {
  await writer.set("key", value);
  await writer.wait(1, 0);
  // Any reply comes after the invalidations that are due.
  await reader.ping();
  assert.deepEqual([await reader.get("key"), await reader.get("key")], [value, value]);
}
assert.equal(clientSideCache.stats().hitCount, 2);
await Promise.all([writer.close(), reader.close()]);
