package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"

	"github.com/tidelogdb/tidelog/integration/internal/releases"
)

// diskRelease is the release that the targets for disk space refer to.
const diskRelease = "fe2b589"

// diskUsage is the bytes of a store's files, by kind.
type diskUsage struct {
	// data is the segments and the table of logs.
	data, history int64
	// other is what no target counts, apart from the manifest.
	other int64
}

// A diskLoad writes the same entries to any node, and reads all of them back.
type diskLoad struct {
	write  func(context.Context, *node) error
	verify func(*conn) error
}

func (r *logsRun) disk(ctx context.Context) error {
	program, err := r.releaseProgram(ctx)
	if err != nil {
		return err
	}
	release := *r.bench
	release.binary = &program
	release.serveFlags = new(string) // it may not know this build's flags

	ours, theirs, err := r.compareDisk(ctx, &release, r.samplesAsLogs())
	if err != nil {
		return err
	}
	r.checkDisk("the samples as a log each", ours, theirs, 0.9)
	for _, repeats := range slices.Compact([]int{1, *r.repeats}) {
		load, err := r.spreadLines(repeats)
		if err != nil {
			return err
		}
		if ours, theirs, err = r.compareDisk(ctx, &release, load); err != nil {
			return err
		}
		what := fmt.Sprintf("the lines × %d over %s logs and 90 days", repeats, asCount(float64(*r.spreadLogs)))
		r.checkDisk(what, ours, theirs, 0.8)
		r.checkRatio("History against the release, "+what, float64(ours.history), float64(theirs.history), asBytes, atMost(0.7))
	}
	return nil
}

func (r *logsRun) checkDisk(what string, ours, theirs diskUsage, limit float64) {
	r.checkRatio("Disk against the release, "+what, float64(ours.data), float64(theirs.data), asBytes, atMost(limit))
	if ours.other > 0 {
		printFigure("Other files of the store, "+what, "not counted above", float64(ours.other), asBytes)
	}
}

func (r *logsRun) releaseProgram(ctx context.Context) (string, error) {
	if *r.release != "" {
		return *r.release, nil
	}
	progressf("building release %s", diskRelease)
	i := slices.IndexFunc(releases.All, func(release releases.Release) bool { return release.Name == diskRelease })
	if i < 0 {
		return "", fmt.Errorf("release %s is not listed: name its program with -release", diskRelease)
	}
	root, err := checkoutDir(ctx)
	if err != nil {
		return "", err
	}
	source := filepath.Join(r.dir, "release-source")
	if err := releases.All[i].Extract(root, source); err != nil {
		return "", err
	}
	program := filepath.Join(r.dir, "tidelog-"+diskRelease)
	_, err = goCommand(ctx, "build", "-C", source, "-buildvcs=false", "-o", program, "./cmd/tidelog")
	return program, err
}

// samplesAsLogs gives each sample file a log, with four lines a second.
func (r *logsRun) samplesAsLogs() diskLoad {
	logs := make([]series, len(r.samples))
	for i, lines := range r.samples {
		logs[i] = series{key: sampleKey(i), values: lines, start: epochMillis + uint64(i), step: 250, jittered: true}
	}
	return diskLoad{
		write: func(ctx context.Context, n *node) error {
			for _, log := range logs {
				if _, err := n.loadCommands(ctx, len(log.values), func(buf []byte, i int) []byte {
					return appendInsert(buf, log.key, log.entry(i))
				}); err != nil {
					return err
				}
			}
			return nil
		},
		verify: func(c *conn) error {
			for _, log := range logs {
				if err := c.read(log.oldest(0, len(log.values)), "TLOG", "RANGE", log.key, "-", "+"); err != nil {
					return err
				}
			}
			return nil
		},
	}
}

// spreadLines gives each line a random log and a random time, and writes in order of time.
func (r *logsRun) spreadLines(repeats int) (diskLoad, error) {
	lines := slices.Repeat(r.lines, repeats)
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(lines), func(i, j int) { lines[i], lines[j] = lines[j], lines[i] })
	contents, err := newChat(lines, *r.spreadLogs, len(lines))
	if err != nil {
		return diskLoad{}, err
	}
	return diskLoad{
		write: func(ctx context.Context, n *node) error {
			_, err := n.loadCommands(ctx, contents.entries, func(buf []byte, i int) []byte {
				m := contents.message(i)
				return appendInsert(buf, m.key, m.entry)
			})
			return err
		},
		verify: func(c *conn) error {
			for room := range contents.rooms {
				log, size := contents.room(room)
				if err := c.read(log.oldest(0, size), "TLOG", "RANGE", log.key, "-", "+"); err != nil {
					return err
				}
			}
			return nil
		},
	}, nil
}

func (r *logsRun) compareDisk(ctx context.Context, release *bench, load diskLoad) (ours, theirs diskUsage, err error) {
	if ours, err = r.measureDisk(ctx, load); err != nil {
		return ours, theirs, err
	}
	if theirs, err = release.measureDisk(ctx, load); err != nil {
		return ours, theirs, fmt.Errorf("the release: %w", err)
	}
	return ours, theirs, nil
}

func (b *bench) measureDisk(ctx context.Context, load diskLoad) (usage diskUsage, err error) {
	err = b.withNode(ctx, func(n *node) error {
		if err := load.write(ctx, n); err != nil {
			return err
		}
		if _, err := n.do(ctx, "NODE", "COMPACT"); err != nil {
			return err
		}
		if _, err := n.settle(ctx); err != nil {
			return err
		}
		if usage, err = measureStore(filepath.Join(n.dir, "store")); err != nil {
			return err
		}
		return n.withConn(ctx, load.verify)
	})
	return usage, err
}

func measureStore(dir string) (diskUsage, error) {
	bytesOf := map[string]int64{}
	for _, extension := range []string{".seg", ".logs", ".hist"} {
		files, err := measureFiles(dir, func(path string) bool { return filepath.Ext(path) == extension })
		if err != nil {
			return diskUsage{}, err
		}
		if files.bytes == 0 {
			return diskUsage{}, fmt.Errorf("%s holds no %s file after a flush", dir, extension)
		}
		bytesOf[extension] = files.bytes
	}
	other, err := measureFiles(dir, func(path string) bool { return bytesOf[filepath.Ext(path)] == 0 && path != "MANIFEST" })
	return diskUsage{data: bytesOf[".seg"] + bytesOf[".logs"], history: bytesOf[".hist"], other: other.bytes}, err
}
