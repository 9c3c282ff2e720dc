package style

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

// The guide shows a real command, so each excerpt must stand in the file that is named before it.
func TestTheGuideToAddingACommandQuotesTheSource(t *testing.T) {
	guide, err := os.ReadFile("../../docs/contributing.md")
	if err != nil {
		t.Fatal(err)
	}
	excerpts := regexp.MustCompile("(?s)In `(\\S+\\.go)`.*?```go\n(.*?)```").FindAllStringSubmatch(string(guide), -1)
	if len(excerpts) != 3 {
		t.Fatalf("found %d excerpts, want two rows and a handler", len(excerpts))
	}
	words := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	for _, excerpt := range excerpts {
		source, err := os.ReadFile("../../" + excerpt[1])
		if err != nil || !strings.Contains(words(string(source)), words(excerpt[2])) {
			t.Errorf("%s does not have (%v):\n%s", excerpt[1], err, excerpt[2])
		}
	}
}
