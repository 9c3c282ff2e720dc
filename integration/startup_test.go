package integration

import (
	"bufio"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tidelogdb/tidelog/integration/internal/cluster"
)

func TestDevRunsThreeNodes(t *testing.T) {
	t.Parallel()
	temp := t.TempDir()
	dev := cluster.Command(t.Context(), cluster.Binary(t), "dev", "--addr", "127.0.0.1:0")
	dev.Env = append(dev.Env, "TMPDIR="+temp)
	dev.Stderr = t.Output()
	out, err := dev.StdoutPipe()
	cluster.Must(t, err)
	cluster.Must(t, dev.Start())
	nodes := 0
	lines := bufio.NewScanner(out)
	for lines.Scan() && !strings.HasPrefix(lines.Text(), "Ctrl-C") {
		if listed := regexp.MustCompile(`^  n\d  (\S+)`).FindStringSubmatch(lines.Text()); listed != nil {
			conn, err := cluster.Dial(listed[1], nil)
			cluster.Must(t, err)
			nodes++
			play(t, conn, "TLOG INS chat hello "+itoa(nodes)+" => OK\nTLOG SIZE chat => "+itoa(nodes))
			conn.Close()
		}
	}
	cluster.Must(t, dev.Process.Signal(os.Interrupt))
	cluster.Must(t, dev.Wait())
	if left, _ := os.ReadDir(temp); nodes != 3 || len(left) != 0 {
		t.Errorf("it listed %d nodes, and left %v behind", nodes, left)
	}
}

func TestServeNamesWhatIsInItsWay(t *testing.T) {
	t.Parallel()
	node := cluster.Start(t, 1, small...).Nodes[0]
	node.Do("TLOG", "INS", "k", "v", "1")
	free := cluster.FreeAddrs(t)
	refused := func(code int, message string, flags ...string) {
		t.Helper()
		dir := filepath.Join(t.TempDir(), "new")
		args := []string{"serve", "--addr", free[0], "--peer-addr", free[1], "--http-addr", free[2], "--data-dir", dir}
		if got := cluster.Run(t, append(args, flags...)...); got.Code != code || !strings.Contains(got.Stderr, message) {
			t.Errorf("%v: exit %d, and %s", flags, got.Code, got.Stderr)
		}
	}
	refused(1, node.Addr+" is already in use", "--addr", node.Addr)
	refused(1, "in use by another process", "--data-dir", node.Dir)
	refused(1, "does not list this node's name", "--name", "c", "--initial-cluster", "a="+free[1])
	refused(2, "is not NAME=PEER_ADDR", "--initial-cluster", "a")
	refused(2, "--memtable-size must be a size", "--memtable-size", "big")
	node.Stop()
	refused(1, "belongs to the node n0, not to other", "--data-dir", node.Dir, "--name", "other")
	node.Start()
	await(t, node, "[[v 1]]", "TLOG", "GET", "k")
}
