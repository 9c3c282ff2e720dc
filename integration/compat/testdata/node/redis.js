// Usage: node redis.js HOST PORT KEY. Prints "ok" if node-redis works there.
import assert from "node:assert/strict";
import { createClient, RESP_TYPES, WatchError } from "redis";

const [host, port, key] = process.argv.slice(2);
const connect = () => createClient({ url: `redis://${host}:${port}` }).connect();
const [r, other] = await Promise.all([connect(), connect()]);
const words = (verb, ...args) => ["TLOG", verb, key, ...args.map(String)];
const tlog = (...args) => r.sendCommand(words(...args));

assert.equal(await r.ping(), "PONG");
const nanos = 1769850000123456789n;
assert.equal(await tlog("INS", "é\r\n", nanos), "OK");
assert.equal(await tlog("INS", "", 2n ** 63n), "OK");
assert.deepEqual(await r.sendCommand(words("GET"), { typeMapping: { [RESP_TYPES.NUMBER]: String } }), [
  ["", "9223372036854775808"],
  ["é\r\n", String(nanos)],
]);
assert.notEqual(BigInt((await tlog("AT", nanos))[0][1]), nanos, "the manual says that the default rounds");
assert.deepEqual(await tlog("PAGE", 0, 1), [null, []]);
assert.equal((await tlog("INFO")).size, 2);
await assert.rejects(tlog("INS"), /BADCOMMAND/);

const pipeline = r.multi();
const replies = [];
for (let ts = 0; ts < 100; ts++) {
  pipeline.addCommand(words("INS", "piped", ts)).addCommand(words("SIZE"));
  replies.push("OK", 3 + ts);
}
assert.deepEqual(await pipeline.execAsPipeline(), replies);

await r.watch(key);
await other.sendCommand(words("INS", "meddling", 0));
await assert.rejects(r.multi().addCommand(words("CLR")).exec(), WatchError);
await assert.rejects(r.multi().addCommand(words("CLR")).addCommand(words("EXPECT", 0)).exec(), /CONFLICT/);
assert.deepEqual(await r.multi().addCommand(words("TRIM", 10)).addCommand(words("SIZE")).exec(), ["OK", 10]);

await Promise.all([r.close(), other.close()]);
console.log("ok");
