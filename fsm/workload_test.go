package fsm

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
)

// workload makes random commands that often meet each other's keys and timestamps.
type workload struct {
	*rand.Rand
	model *model
	// Each run leaves some things out, so that the others go deeper.
	timed, trimsHistory, destroys, hasRules bool
	seq                                     int
}

func pick[T any](w *workload, choices ...T) T { return choices[w.IntN(len(choices))] }

func (w *workload) chance(percent int) bool { return w.IntN(100) < percent }

func (w *workload) sometimes(percent int, option string, arg any) string {
	if !w.chance(percent) {
		return ""
	}
	return fmt.Sprint(" ", option, "=", arg)
}

func (w *workload) key() string { return pick(w, "a", "a", "a", "ab", "ab", "b", `""`, `"a\x00\xff"`) }

func (w *workload) value() string {
	if w.chance(10) {
		return strings.Repeat("v", w.IntN(200)) + strconv.Itoa(w.IntN(100))
	}
	return pick(w, `""`, "x", "x", "xy", "y", `"\x00"`, `"\xff\r\n"`)
}

func (w *workload) timestamp(key string) string {
	l := w.model.log(unquote(key))
	switch n := w.IntN(100); {
	case n < 4:
		return pick(w, "0", "1", "-1", "18446744073709551615", "18446744073709551614",
			"9223372036854775807", "9223372036854775808", "-9223372036854775808")
	case n < 35 && len(l.entries) > 0:
		return l.clamp(plus(pick(w, l.entries...).ts, pick[int64](w, -1, 0, 0, 0, 1))).String()
	case n < 50:
		return l.clamp(plus(l.cutoff, w.Int64N(6)-1)).String()
	case n < 60:
		return l.clamp(plus(l.at(0), w.Int64N(40)-20)).String()
	}
	return l.at(w.model.now + w.Int64N(4000) - 2500).String()
}

func (w *workload) bounds(key string) string {
	from := w.timestamp(key)
	to := w.timestamp(key)
	return pick(w, from, from, from, "-", "-", "-", "-", "+") + " " + pick(w, to, to, to, "+", "+", "+", "+", "-")
}

func (w *workload) millis() int { return pick(w, 1, 50, 100, 333, 1000, 2500, 20_000) }

func (w *workload) options(fixed int) string {
	options := w.sometimes(fixed, "unit", pick(w, "s", "ms", "us", "ns")) +
		w.sometimes(fixed, "signed", w.IntN(2)) + w.sometimes(fixed, "duplicates", w.IntN(2)) +
		w.sometimes(20, "maxlen", pick(w, 0, 0, 1, 5, 70)) + w.sometimes(20, "maxahead", pick(w, 0, w.millis()))
	if w.timed {
		options += w.sometimes(25, "ttl", pick(w, 0, w.millis())) + w.sometimes(35, "retain", pick(w, 0, w.millis(), w.millis()))
	}
	return options
}

func (w *workload) rule() string {
	prefix := pick(w, `""`, "a", "ab", "aa", "abc", `"a\x00"`, "br")
	if w.chance(30) {
		return "RULE.DEL " + prefix
	}
	return "RULE.SET " + prefix + w.options(0)
}

func (w *workload) write() string {
	key := w.key()
	if w.hasRules && w.chance(15) {
		return pick(w, w.rule(), w.rule(), "DROP "+key)
	}
	if w.model.logs[unquote(key)] == nil && w.chance(60) {
		return pick(w, "CREATE ", "ALTER ") + key + w.options(60)
	}
	switch n := w.IntN(100); {
	case n < 3:
		return "CREATE " + key + w.options(20)
	case n < 9:
		return "ALTER " + key + w.options(5)
	case n < 13:
		return fmt.Sprint("EXPECT ", key, " ", w.model.log(unquote(key)).version+pick[uint64](w, 0, 0, 1))
	case n < 17:
		return "DELRANGE " + key + " " + w.timestamp(key) + " " + w.timestamp(key)
	case n < 18 || n < 35 && w.destroys:
		return pick(w, "DROP "+key, "DROP "+key, "CLR "+key, "DELRANGE "+key+" "+w.bounds(key),
			"TRIMAT "+key+" "+w.timestamp(key), fmt.Sprint("TRIM ", key, " ", pick(w, 1, 2, 3, 10, 65)))
	}
	line := pick(w, "INS ", "ADD ") + key
	if w.timed {
		line += w.sometimes(30, "ttl", pick(w, "never", strconv.Itoa(w.millis()), strconv.Itoa(w.millis())))
	}
	for range pick(w, 1, 1, 1, 2, 5, 20) {
		line += " " + w.value() + " " + pick(w, "*", w.timestamp(key), w.timestamp(key), w.timestamp(key), w.timestamp(key))
	}
	return line
}

func (w *workload) read() string {
	key := w.key()
	if w.hasRules && w.chance(10) {
		return "RULES " + key
	}
	limit := w.sometimes(50, "limit", w.IntN(6))
	width := pick[uint64](w, 1, 3, 1000, 1e6, 1e9, 1<<63, 1<<64-1)
	return pick(w, "GET "+key+limit, "SIZE "+key, "CUTOFF "+key, "INFO "+key, "AT "+key+" "+w.timestamp(key),
		"RANGE "+key+" "+w.bounds(key)+limit+w.sometimes(50, "rev", 1), "COUNT "+key+" "+w.bounds(key),
		fmt.Sprint("BUCKETS ", key, " ", w.bounds(key), " ", width),
		fmt.Sprint("LAST ", key, " ", width, " ", pick(w, "*", w.timestamp(key))),
		"KEYS"+limit+w.sometimes(50, "prefix", key)+w.sometimes(50, "after", w.key()))
}

func (w *workload) page() string {
	key := w.key()
	return fmt.Sprint("PAGE ", key, " ", w.bounds(key), " limit=", pick(w, 1, 3, 7, 100), w.sometimes(50, "rev", 1))
}

// t is often at the edge of the history that is kept.
func (w *workload) t() string {
	return fmt.Sprint(pick(w, w.Uint64N(w.model.t+3), w.model.oldest-1+w.Uint64N(3), max(w.model.oldest, 2)-2))
}

func (w *workload) historyBound() string {
	instant := w.model.now
	if t := parseUint(w.t()); t > 0 && t <= w.model.t {
		instant = w.model.history[t-1].instant
	}
	return pick(w, "-", "+", w.t(), w.t(), fmt.Sprint("@", max(instant+w.Int64N(3)-1, 0)))
}

func (w *workload) historyRead() string {
	span := w.historyBound() + " " + w.historyBound()
	limit := w.sometimes(70, "limit", w.IntN(6))
	return pick(w, "TX.NOW", "TX.RANGE "+span+limit, "TX.RANGE "+span+limit, "TX.IDS "+span, "TX.KEYS "+span,
		"TX.DATA "+w.t(), "TX.TAIL "+pick(w, "$", "-", w.t(), w.t())+limit) + w.sometimes(50, pick(w, "key", "prefix"), w.key())
}

// command returns anything that goes into an entry.
func (w *workload) command() string {
	line := w.write()
	switch n := w.IntN(100); {
	case n < 2:
		return fmt.Sprint("WRITER ", w.IntN(3))
	case n < 5 && w.hasRules:
		return pick(w, "RAISE 1", "RAISE 2", "RAISE 2")
	case n < 6:
		return "TICK"
	case n > 96:
		return pick(w, "CREATE brief", "DROP brief", "EXEC CREATE brief ; DROP brief")
	case n < 10 && w.trimsHistory:
		return pick(w, "TX.TRIM "+w.historyBound(), "TX.EXPIRE "+w.t(), "TX.MAXBYTES 1000",
			"TX.RETENTION "+pick(w, "0", "never", "5000"), "TX.RETENTION never")
	case n < 35:
		for range w.IntN(5) {
			line += " ; " + pick(w, w.write, w.read)()
		}
		line = "EXEC " + line
	}
	if w.chance(20) {
		w.seq += pick(w, 0, 1, 1, 1, 1, 500)
		return fmt.Sprint("ONCE ", w.IntN(3), " ", max(1, w.seq-pick(w, 0, 0, 1, 2, 500, 1023, 1024)), " ", line)
	}
	return line
}
