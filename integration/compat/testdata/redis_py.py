"""Usage: redis_py.py HOST PORT KEY. Prints "ok" if redis-py works there."""

import sys
import unittest

import redis

host, port, key = sys.argv[1:]
check = unittest.TestCase()
r = redis.Redis(host=host, port=int(port))


def tlog(via, verb, *args):
    return via.execute_command("TLOG", verb, key, *args)


check.assertTrue(r.ping())
check.assertIn(r.info()["raft_state"], ("leader", "follower"))

check.assertEqual(tlog(r, "INS", b"\x00\xff\r\n", 2**63 - 1), b"OK")
check.assertEqual(tlog(r, "INS", "", 2**63), b"OK")
check.assertEqual(tlog(r, "GET"), [[b"", b"9223372036854775808"], [b"\x00\xff\r\n", 2**63 - 1]])
check.assertEqual(tlog(r, "PAGE", 0, 1), [None, []])
with check.assertRaisesRegex(redis.ResponseError, "^BADCOMMAND"):
    tlog(r, "INS")

with r.pipeline(transaction=False) as pipe:
    for ts in range(100):
        tlog(pipe, "INS", "piped", ts)
        tlog(pipe, "SIZE")
    check.assertEqual(pipe.execute()[1::2], list(range(3, 103)))

with r.pipeline() as tx, check.assertRaises(redis.WatchError):
    tx.watch(key)
    tlog(r, "INS", "meddling", 0)
    tx.multi()
    tlog(tx, "CLR")
    tx.execute()

with r.pipeline() as tx, check.assertRaisesRegex(redis.ResponseError, "CONFLICT"):
    tlog(tx, "CLR")
    tlog(tx, "EXPECT", 0)
    tx.execute()

with r.pipeline() as tx:
    tlog(tx, "TRIM", 10)
    tlog(tx, "SIZE")
    check.assertEqual(tx.execute(), [b"OK", 10])

print("ok")
