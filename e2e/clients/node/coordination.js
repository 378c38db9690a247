// rate-limiter-flexible and socket.io's adapter. The arguments are two members' ports.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { createAdapter } from "@socket.io/redis-adapter";
import Redis from "ioredis";
import { RateLimiterRedis } from "rate-limiter-flexible";
import { Server } from "socket.io";
import { io } from "socket.io-client";

const clients = process.argv.slice(2).map((port) => new Redis(Number(port), "127.0.0.1"));

const limiters = clients.map(
  (storeClient) => new RateLimiterRedis({ storeClient, points: 10, duration: 1000 }),
);
const attempts = Array.from({ length: 30 }, (_, number) => limiters[number % 2].consume("user"));
const outcomes = await Promise.allSettled(attempts);
assert.equal(outcomes.filter(({ status }) => status === "fulfilled").length, 10);
assert.ok(outcomes.every(({ reason }) => !(reason instanceof Error)));

const subscribers = clients.map((client) => client.duplicate());
const [first, second] = clients.map(
  (client, index) => new Server(createServer(), { adapter: createAdapter(client, subscribers[index]) }),
);
await Promise.all(subscribers.map((subscriber) => subscriber.ping()));
await once(second.httpServer.listen(0, "127.0.0.1"), "listening");
const browser = io(`http://127.0.0.1:${second.httpServer.address().port}`);
const [socket] = await once(second, "connection");
await socket.join("room");
const heard = once(browser, "news");
first.to("room").emit("news", { text: "rain" });
assert.deepEqual(await heard, [{ text: "rain" }]);
// The adapter asks how many servers listen, and waits for so many answers.
assert.deepEqual(
  (await first.in("room").fetchSockets()).map(({ id }) => id),
  [socket.id],
);
process.exit(0);
