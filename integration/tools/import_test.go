package tools

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/tidelogdb/tidelog/client"
	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const (
	firstMillis = 1769850000000
	// Lines come in identical runs, so only counting can tell a lost one from a doubled one.
	linesPerMilli = 4
)

func tidelog(t *testing.T, c *cluster.Cluster, args ...string) *exec.Cmd {
	return command(t, cluster.Binary(t), append(args, "--addr", strings.Join(c.Addrs(), ","))...)
}

func writeLines(w io.Writer, from, to int) error {
	buffered := bufio.NewWriter(w)
	for i := from; i < to; i++ {
		fmt.Fprintf(buffered, "%d INFO request served\n", firstMillis+i/linesPerMilli)
	}
	return buffered.Flush()
}

// A runningImport reads its lines from a pipe, so it cannot end before the test lets it.
type runningImport struct {
	*exec.Cmd
	input  io.WriteCloser
	output bytes.Buffer
}

func startImport(t *testing.T, c *cluster.Cluster, flags ...string) *runningImport {
	r := &runningImport{Cmd: tidelog(t, c, append([]string{"import", "events", "-"}, flags...)...)}
	r.Stdout = &r.output
	r.Stderr = &r.output
	var err error
	r.input, err = r.StdinPipe()
	must(t, err)
	must(t, r.Start())
	return r
}

func awaitSize(t *testing.T, db *client.Client, least int64) {
	cluster.Eventually(t, "the import to get under way", func() error {
		size, err := db.Log("events").Size(t.Context())
		if err == nil && size < least {
			err = fmt.Errorf("%d entries", size)
		}
		return err
	})
}

func expectEachLineOnce(t *testing.T, db *client.Client, lines int) {
	t.Helper()
	buckets, err := db.Log("events").All().Buckets(t.Context(), 1)
	must(t, err)
	size := formatResult(db.Log("events").Size(t.Context()))
	expect(t, fmt.Sprint(len(buckets))+" "+size, fmt.Sprint(lines/linesPerMilli, lines))
	for i, bucket := range buckets {
		if bucket.Start != uint64(firstMillis+i) || bucket.Count != linesPerMilli {
			t.Fatalf("millisecond %d is %+v", i, bucket)
		}
	}
}

func TestImportAcrossALeaderKillAddsExactlyAMillion(t *testing.T) {
	t.Parallel()
	const lines = 1_000_000
	c := cluster.Start(t, 3)
	db := c.Client()
	job := startImport(t, c, "--timeout", cluster.Patience.String())
	fed := make(chan error, 1)
	go func() { fed <- writeLines(job.input, 0, lines-1000) }()
	awaitSize(t, db, lines/10)
	c.Leader().Kill()
	err := errors.Join(<-fed, writeLines(job.input, lines-1000, lines), job.input.Close(), job.Wait())
	if err != nil || !strings.Contains(job.output.String(), "Added 1,000,000 entries") {
		t.Fatalf("%v\n%s", err, &job.output)
	}
	expectEachLineOnce(t, db, lines)
}

func TestFailedImportSaysHowToGoOnWithoutDoubling(t *testing.T) {
	t.Parallel()
	const lines = 20_000
	for name, fail := range map[string]func(*testing.T, *cluster.Node, *runningImport){
		"interrupt": func(t *testing.T, _ *cluster.Node, job *runningImport) {
			must(t, job.Process.Signal(os.Interrupt))
		},
		// The next batch reaches the node's socket, and may be applied once it wakes.
		"outcome unknown": func(t *testing.T, node *cluster.Node, job *runningImport) {
			node.Signal(syscall.SIGSTOP)
			must(t, errors.Join(writeLines(job.input, lines/2, lines/2+100), job.input.Close()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := cluster.Start(t, 1)
			db := c.Client()
			job := startImport(t, c, "--timeout", "5s")
			must(t, writeLines(job.input, 0, lines/2))
			awaitSize(t, db, lines/2-1) // The last line may yet be continued.
			fail(t, c.Nodes[0], job)
			if err := job.Wait(); job.ProcessState.ExitCode() != 1 {
				t.Fatalf("the import ended with %v:\n%s", err, &job.output)
			}
			// A restart settles what was in doubt.
			c.Nodes[0].Kill()
			c.StartAll()

			advice := job.output.String()
			pattern := `repeat the command with --from-line (\d+)`
			size := formatResult(db.Log("events").Size(t.Context()))
			if strings.Contains(advice, "if it says") && !strings.Contains(advice, "if it says "+size+",") {
				pattern = `if it says more, with --from-line (\d+)`
			}
			from := regexp.MustCompile(pattern).FindStringSubmatch(advice)
			if from == nil {
				t.Fatalf("no way to go on in:\n%s", advice)
			}
			job = startImport(t, c, "--from-line", from[1])
			if err := errors.Join(writeLines(job.input, 0, lines), job.input.Close(), job.Wait()); err != nil {
				t.Fatalf("%v\n%s", err, &job.output)
			}
			expectEachLineOnce(t, db, lines)
		})
	}
}

func TestFailedImportDoesNotRelyOnTheSizeOfACappedLog(t *testing.T) {
	t.Parallel()
	c := cluster.Start(t, 1)
	output(t, tidelog(t, c, "create", "events", "--unit", "ms", "--duplicates", "--maxlen", "100"))
	db := c.Client()
	job := startImport(t, c, "--timeout", "5s")
	must(t, writeLines(job.input, 0, 10_000))
	awaitSize(t, db, 1)
	c.Nodes[0].Signal(syscall.SIGSTOP)
	must(t, errors.Join(writeLines(job.input, 10_000, 10_100), job.input.Close()))
	if err := job.Wait(); err == nil || !strings.Contains(job.output.String(), "run 'tidelog history events'") {
		t.Errorf("the import ended with %v:\n%s", err, &job.output)
	}
}

func TestExportRoundTripsExactly(t *testing.T) {
	t.Parallel()
	seed := rand.Uint64()
	t.Log("seed", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	c := cluster.Start(t, 1)
	roundTrip[uint64](t, c, random, "unsigned", 0, 1<<53+1, math.MaxInt64, 1<<63, math.MaxUint64)
	roundTrip[int64](t, c, random, "signed", math.MinInt64, -1, 0, math.MaxInt64)
}

func roundTrip[T client.Timestamp](t *testing.T, c *cluster.Cluster, random *rand.Rand, key string, extremes ...T) {
	ctx := t.Context()
	db := c.Client()
	log := client.LogOf[T](db, key)
	must(t, log.Create(ctx, client.LogOptions{Duplicates: true}))
	entries := []client.Entry[T]{at[T](7, strings.Repeat("\x00", 1<<20)), at[T](7, "twice"), at[T](7, "twice")}
	for _, ts := range extremes {
		entries = append(entries, at(ts, ""))
	}
	pieces := []string{
		"a", " ", "\x00", "\x1b", "\x7f", "\r", "\n", `"`, `\`, `\u0041`,
		"é", "😀", "\ufeff", "\ufffd", "\u2028", "\u0085", "\xff", "\xed\xa0\x80", ":NaN",
	}
	for range 6000 { // More than the sample.
		var value string
		for range random.IntN(6) {
			value += pieces[random.IntN(len(pieces))]
		}
		entries = append(entries, at(T(random.Uint64())>>random.IntN(64), value))
	}
	_, err := log.Add(ctx, entries...)
	must(t, err)

	load := tidelog(t, c, "import", key+"/copy", "-")
	load.Stdin = strings.NewReader(output(t, tidelog(t, c, "export", key)))
	output(t, load)
	want, err := log.All().Read(ctx)
	must(t, err)
	got, err := client.LogOf[T](db, key+"/copy").All().Read(ctx)
	must(t, err)
	if len(want) != len(entries) || !slices.EqualFunc(got, want, equalEntries) {
		t.Errorf("%s: of %d entries, %d were stored and %d came back, or altered", key, len(entries), len(want), len(got))
	}
}
