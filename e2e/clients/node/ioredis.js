// ioredis, with its ready check and automatic pipelining. The arguments are two members' ports.

import assert from "node:assert/strict";
import Redis from "ioredis";

const options = { db: 4, connectionName: "shop", enableAutoPipelining: true };
const [writer, reader] = process.argv.slice(2).map((port) => new Redis(Number(port), "127.0.0.1", options));

const binary = Buffer.from([0, 255, 13, 10]);
assert.equal(await writer.set("binary", binary, "EX", 1000), "OK");
const keys = Array.from({ length: 500 }, (_, number) => `item:${number}`);
await Promise.all(keys.map((key) => writer.setex(key, 1000, key)));
assert.equal(await writer.wait(1, 0), 1);
assert.deepEqual(await reader.getBuffer("binary"), binary);
assert.deepEqual(await reader.mget(keys), keys);

const limit = (client) => client.multi().set("hits", 0, "EX", 1000, "NX").incr("hits").exec();
assert.deepEqual((await limit(writer)).flat(), [null, "OK", null, 1]);
assert.deepEqual((await limit(reader)).flat(), [null, null, null, 2]);

const found = await reader.scanStream({ match: "item:*", count: 100 }).toArray();
assert.deepEqual(found.flat().sort(), keys.sort());
await assert.rejects(reader.xlen("stream"), /unknown command 'xlen'/);
assert.equal(await reader.getdel("item:7"), "item:7");
assert.deepEqual(await Promise.all([writer.quit(), reader.quit()]), ["OK", "OK"]);
