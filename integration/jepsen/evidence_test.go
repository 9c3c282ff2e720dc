package jepsen

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/integration/jepsen/internal/check"
)

// verdict lists the broken promises.
func (b *testbed) verdict() string {
	var out strings.Builder
	for _, promise := range slices.Sorted(maps.Keys(b.broken)) {
		fmt.Fprintf(&out, "BROKEN: %s\n%v\n", promise, b.broken[promise])
	}
	return out.String()
}

// requireNoViolations fails the test if a promise was broken, and saves the evidence.
func (b *testbed) requireNoViolations() {
	b.t.Helper()
	if len(b.broken) == 0 {
		return
	}
	dir, err := b.saveEvidence()
	if err != nil {
		b.t.Errorf("could not save all evidence: %v", err)
	}
	b.t.Fatalf("%sThe history, the nodes' logs and Porcupine's picture are in %s", b.verdict(), dir)
}

func (b *testbed) saveEvidence() (dir string, err error) {
	if *evidenceDir != "" {
		if err := os.MkdirAll(*evidenceDir, 0o700); err != nil {
			return "", err
		}
	}
	if dir, err = os.MkdirTemp(*evidenceDir, "jepsen-"+strings.ReplaceAll(b.t.Name(), "/", "-")+"-"); err != nil {
		return "", err
	}
	var events, picture bytes.Buffer
	for _, e := range b.history.Events {
		fmt.Fprintf(&events, "%s %8.3fs %s\n", b.history.Start.Add(e.At).Format("15:04:05.000"), e.At.Seconds(), e.What)
	}
	recorded, err := json.Marshal(b.history)
	err = errors.Join(err, check.Draw(&b.history, &picture))
	files := map[string][]byte{
		"verdict.txt":    []byte(b.verdict()),
		"faults.txt":     events.Bytes(),
		"history.json":   recorded,
		"porcupine.html": picture.Bytes(),
	}
	for _, n := range b.cluster.Nodes {
		files[n.Name+".log"] = []byte(n.Log())
	}
	for name, data := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return dir, err
}
