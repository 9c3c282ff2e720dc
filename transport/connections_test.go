package transport

import "testing"

func TestConnectionsFitTheLimitOnOpenFiles(t *testing.T) {
	for _, c := range []struct {
		files           int
		wanted, allowed connections
	}{
		{65536, connections{10_000, 1024}, connections{10_000, 1024}},
		{65536, connections{100_000, 1024}, connections{56_320, 1024}},
		{4096, connections{10_000, 1024}, connections{1536, 512}},
		{4096, connections{50, 1024}, connections{50, 1024}},
		{1024, connections{50, 1024}, connections{50, 462}},
	} {
		if got := c.wanted.within(c.files); got != c.allowed {
			t.Errorf("%v within %d files: got %v, want %v", c.wanted, c.files, got, c.allowed)
		}
	}
}
