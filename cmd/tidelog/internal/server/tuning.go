package server

import (
	"errors"
	"math"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/urfave/cli/v2"

	"github.com/tidelogdb/tidelog/cmd/tidelog/internal/args"
	"github.com/tidelogdb/tidelog/raftnode"
	"github.com/tidelogdb/tidelog/storage"
)

var defaultHealing = raftnode.Healing{MaxPerDay: 3, ScrubBytesPerSecond: 16 << 20}

// A setting ties a flag to its field in a plan.
type setting struct {
	name, usage string
	field       flagField
}

// flagField declares a flag whose default is the field's value, and reads it back.
type flagField interface {
	flag(name, usage string) cli.Flag
	read(c *cli.Context, name string) error
}

func (p *serverPlan) settings() []setting {
	n := &p.node
	s := &p.node.Storage
	return []setting{
		{"request-timeout", "wait up to `DURATION` for a leader and a quorum", durationField{&n.RequestTimeout}},
		{"election-timeout", "take a leader for lost after `DURATION`; raise it for distant nodes", durationField{&n.ElectionTimeout}},
		{"client-timeout", "give a client `DURATION` to send a command, or to take some of a reply", durationField{&p.server.ClientTimeout}},
		{"max-connections", "serve up to `N` RESP connections", countField{&p.server.MaxConnections}},
		{"snapshot-size", "take a snapshot after `SIZE` of Raft log", sizeField[int64]{&n.SnapshotBytes}},
		{"catch-up-size", "keep up to `SIZE` of Raft log for a member that is absent, as the disk allows", sizeField[int64]{&n.CatchUpBytes}},
		{"max-heals", "heal at most `N` times a day, and then wait for an operator", countField{&n.Healing.MaxPerDay}},
		{"scrub-rate", "check `SIZE` of files a second in the background", sizeField[int64]{&n.Healing.ScrubBytesPerSecond}},
		{"scrub-interval", "rest at least `DURATION` between two checks of all files", durationField{&n.Healing.ScrubInterval}},
		{"min-free", "refuse inserts with less than `SIZE` of the disk free", sizeField[int64]{&n.MinFreeBytes}},
		{"cache-size", "cache up to `SIZE` of pages and of the directory of logs", sizeField[int64]{&s.CacheBytes}},
		{"memtable-size", "flush the memtable at `SIZE`", sizeField[int64]{&s.MemtableBytes}},
		{"sealed-memtables", "make writers wait once `N` memtables await their flush", countField{&s.SealedMemtables}},
		{"late-entries", "buffer `N` late entries of each log before sorting them in", countField{&s.LateEntries}},
		{"page-size", "cut dense logs into pages of `SIZE`", sizeField[int]{&s.PageBytes}},
		{"window", "cut a large log into segments at windows of `DURATION`", durationField{&s.Window}},
		{"window-origin", "start a window at `TIME`, in RFC 3339", instantField{&s.WindowOrigin}},
		{"span-size", "end a segment with the next log or window after `SIZE`", sizeField[int64]{&s.SpanBytes}},
		{"l0-limit", "compact at `N` runs in L0", countField{&s.L0Limit}},
		{"delete-debt", "rewrite a segment once this `SHARE` of it is dead", shareField{&s.DeleteDebt}},
		{"check-interval", "look for dead data every `DURATION`", durationField{&s.CheckInterval}},
		{"periodic-interval", "rid a segment of any dead data once it is `DURATION` old", durationField{&s.PeriodicInterval}},
		{"compaction-inputs", "merge up to `N` runs in one compaction", countField{&s.CompactionInputs}},
		{"compaction-size", "read up to `SIZE` in one step of a compaction", sizeField[int64]{&s.CompactionBytes}},
		{"compaction-spans", "write up to `N` segments in one step of a compaction", countField{&s.CompactionSpans}},
		{"history-window", "start a history file every `DURATION`", durationField{&s.HistoryWindow}},
		{"history-file-size", "start a history file after `SIZE`", sizeField[int64]{&s.HistoryFileBytes}},
	}
}

func tuningFlags() (flags []cli.Flag) {
	defaults := serverPlan{node: raftnode.Config{Healing: defaultHealing}}
	defaults.node = defaults.node.WithDefaults()
	defaults.server = defaults.server.WithDefaults()
	for _, s := range defaults.settings() {
		flags = append(flags, s.field.flag(s.name, s.usage))
	}
	return flags
}

// planFromTuningFlags returns a plan with what tuningFlags and logFlags say.
func planFromTuningFlags(c *cli.Context) (p serverPlan, err error) {
	p.node.Healing = defaultHealing
	for _, s := range p.settings() {
		if !c.IsSet(s.name) {
			continue
		}
		if err := s.field.read(c, s.name); err != nil {
			return p, args.UsageErrorf("--%s %w", s.name, err)
		}
	}
	p.node.Version = c.App.Version
	p.node.Logger, p.logLevel, err = newLogger(c)
	return p, err
}

const tuningCategory = "Tuning"

// setPositive stores a value. It refuses zero, which would silently mean the default.
func setPositive[T int | int64 | float64 | time.Duration](field *T, value T) error {
	*field = value
	if value > 0 {
		return nil
	}
	return errors.New("must be above zero")
}

type durationField struct{ *time.Duration }

func (f durationField) flag(name, usage string) cli.Flag {
	return &cli.DurationFlag{Name: name, Usage: usage, Category: tuningCategory, Value: *f.Duration}
}

func (f durationField) read(c *cli.Context, name string) error {
	return setPositive(f.Duration, c.Duration(name))
}

type countField struct{ count *int }

func (f countField) flag(name, usage string) cli.Flag {
	return &cli.IntFlag{Name: name, Usage: usage, Category: tuningCategory, Value: *f.count}
}

func (f countField) read(c *cli.Context, name string) error { return setPositive(f.count, c.Int(name)) }

type shareField struct{ share *float64 }

func (f shareField) flag(name, usage string) cli.Flag {
	return &cli.Float64Flag{Name: name, Usage: usage, Category: tuningCategory, Value: *f.share}
}

func (f shareField) read(c *cli.Context, name string) error {
	return setPositive(f.share, c.Float64(name))
}

type sizeField[T int | int64] struct{ bytes *T }

func (f sizeField[T]) flag(name, usage string) cli.Flag {
	size := strings.ReplaceAll(humanize.IBytes(uint64(*f.bytes)), " ", "")
	return &cli.StringFlag{Name: name, Usage: usage, Category: tuningCategory, DefaultText: size}
}

func (f sizeField[T]) read(c *cli.Context, name string) error {
	size, err := humanize.ParseBytes(c.String(name))
	if err != nil || size > math.MaxInt64 || strings.Contains(c.String(name), ",") {
		return errors.New("must be a size such as 65536, 64KiB or 1GiB")
	}
	return setPositive(f.bytes, T(size))
}

type instantField struct{ instant *storage.Instant }

func (f instantField) flag(name, usage string) cli.Flag {
	instant := time.UnixMilli(int64(*f.instant)).UTC().Format(time.RFC3339)
	return &cli.StringFlag{Name: name, Usage: usage, Category: tuningCategory, DefaultText: instant}
}

func (f instantField) read(c *cli.Context, name string) error {
	t, err := time.Parse(time.RFC3339, c.String(name))
	if err != nil {
		return errors.New("must be a time such as 2026-01-01T00:00:00Z")
	}
	*f.instant = storage.Instant(t.UnixMilli())
	return nil
}
