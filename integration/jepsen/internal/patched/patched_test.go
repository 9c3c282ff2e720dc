package patched

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestPatchThatDoesNotMatchOnceIsRefused(t *testing.T) {
	complaints := map[string]string{"-no such line": "0 times, not once", "-}": "times, not once", "stray": "neither"}
	for line, complaint := range complaints {
		patch := filepath.Join(t.TempDir(), "patch")
		if err := os.WriteFile(patch, []byte("A comment.\n@@ "+product+" cmd/tidelog/main.go\n"+line+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Build(t.TempDir(), patch); err == nil || !strings.Contains(err.Error(), complaint) {
			t.Errorf("%s: got %v, want %q", line, err, complaint)
		}
	}
}
