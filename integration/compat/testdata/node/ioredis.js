// Usage: node ioredis.js HOST PORT KEY. Prints "ok" if ioredis works there.
import assert from "node:assert/strict";
import Redis from "ioredis";

const [host, port, key] = process.argv.slice(2);
const r = new Redis(Number(port), host);
const exact = new Redis(Number(port), host, { stringNumbers: true });
const tlog = (via, verb, ...args) => via.call("TLOG", verb, key, ...args.map(String));

assert.equal(await r.ping(), "PONG");
const nanos = 1769850000123456789n;
assert.equal(await tlog(r, "INS", "é\r\n", nanos), "OK");
assert.equal(await tlog(r, "INS", "", 2n ** 63n), "OK");
assert.deepEqual(await tlog(exact, "GET"), [
  ["", "9223372036854775808"],
  ["é\r\n", String(nanos)],
]);
assert.notEqual(BigInt((await tlog(r, "AT", nanos))[0][1]), nanos, "the manual says that the default rounds");
assert.deepEqual(await tlog(r, "PAGE", 0, 1), [null, []]);
await assert.rejects(tlog(r, "INS"), /BADCOMMAND/);

const pipeline = r.pipeline();
const replies = [];
for (let ts = 0; ts < 100; ts++) {
  tlog(pipeline, "INS", "piped", ts);
  tlog(pipeline, "SIZE");
  replies.push([null, "OK"], [null, 3 + ts]);
}
assert.deepEqual(await pipeline.exec(), replies);

await r.watch(key);
await tlog(exact, "INS", "meddling", 0);
assert.equal(await tlog(r.multi(), "CLR").exec(), null);
await assert.rejects(tlog(tlog(r.multi(), "CLR"), "EXPECT", 0).exec(), /CONFLICT/);
assert.deepEqual(await tlog(tlog(r.multi(), "TRIM", 10), "SIZE").exec(), [
  [null, "OK"],
  [null, 10],
]);

await Promise.all([r.quit(), exact.quit()]);
console.log("ok");
