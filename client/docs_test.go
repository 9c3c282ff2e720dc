package client

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestManualQuotesOnlyExamplesThatAreRun(t *testing.T) {
	manual, err := os.ReadFile("../docs/client.md")
	must(t, err)
	examples, err := os.ReadFile("example_test.go")
	must(t, err)
	bodies := strings.ReplaceAll(string(examples), "\n\t", "\n")
	blocks := regexp.MustCompile("(?s)```go(\n.*?)```").FindAllStringSubmatch(string(manual), -1)
	if len(blocks) == 0 {
		t.Fatal("the manual has no Go")
	}
	for _, block := range blocks {
		if !strings.Contains(bodies, block[1]) {
			t.Errorf("not in example_test.go:%s", block[1])
		}
	}
}
