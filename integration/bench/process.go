package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
)

// waitTimeout bounds each wait for a server. It is no speed target.
const waitTimeout = 2 * time.Minute

// A site holds the processes, ports and files of one system.
type site struct {
	dir       string
	processes []*process
	claims    []net.Listener
}

func (b *bench) newSite() (*site, error) {
	dir, err := os.MkdirTemp(b.dir, "site-")
	return &site{dir: dir}, err
}

// close kills the processes and removes their files. It then waits for the disk, so
// that the next system does not pay for this one's writes.
func (s *site) close() {
	for _, p := range s.processes {
		p.signal(p.killSignal)
		<-p.exited
	}
	for _, claim := range s.claims {
		claim.Close()
	}
	_ = os.RemoveAll(s.dir) // the run's end tries again, and reports a failure
	syscall.Sync()
}

// explain adds to an error the end of the log of any process that exited unexpectedly.
func (s *site) explain(err error) error {
	for _, p := range s.processes {
		if err != nil && p.died() {
			log, _ := os.ReadFile(p.logPath) // without it, the rest still helps
			err = fmt.Errorf("%w\n%s ended (%v) with:\n%s", err, p.name, p.cmd.ProcessState, log[max(0, len(log)-3000):])
		}
	}
	return err
}

// addrs reserves three loopback addresses. As in the tests' harness, they lie below
// those that the system hands out, and a listener before them keeps others away.
func (s *site) addrs() (addrs [3]string, err error) {
	address := func(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }
	for range 100 {
		var held []net.Listener
		base := 10_000 + 4*rand.IntN(5000)
		for len(held) <= len(addrs) {
			listener, err := net.Listen("tcp", address(base+len(held)))
			if err != nil {
				break
			}
			held = append(held, listener)
		}
		for i, listener := range held {
			if i == 0 {
				s.claims = append(s.claims, listener)
				continue
			}
			addrs[i-1] = listener.Addr().String()
			listener.Close()
		}
		if len(held) > len(addrs) {
			return addrs, nil
		}
	}
	return addrs, errors.New("found no free ports on loopback")
}

// memberAddrs is addrs for each member of a cluster.
func (s *site) memberAddrs(size int) (members [][3]string, err error) {
	members = make([][3]string, size)
	for i := 0; i < size && err == nil; i++ {
		members[i], err = s.addrs()
	}
	return members, err
}

func memberName(i int) string { return "n" + strconv.Itoa(i) }

type process struct {
	name, logPath string
	cmd           *exec.Cmd
	exited        chan struct{}
	signalled     bool
	// killSignal ends the process and its children at once.
	killSignal syscall.Signal
}

func (s *site) start(name, program string, args ...string) (*process, error) {
	return s.startCommand(name, harness.Command(context.Background(), program, args...))
}

func (s *site) startCommand(name string, cmd *exec.Cmd) (*process, error) {
	p := &process{
		cmd:        cmd,
		killSignal: syscall.SIGKILL,
		name:       name,
		logPath:    filepath.Join(s.dir, fmt.Sprintf("%s-%d.log", name, len(s.processes))),
		exited:     make(chan struct{}),
	}
	log, err := os.Create(p.logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	p.cmd.Stdout = log
	p.cmd.Stderr = log
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // the outcome stays in cmd
	}()
	s.processes = append(s.processes, p)
	return p, nil
}

func (p *process) signal(signal syscall.Signal) {
	p.signalled = true
	_ = p.cmd.Process.Signal(signal) // fails only if it has ended
}

func (p *process) died() bool {
	select {
	case <-p.exited:
		return !p.signalled
	default:
		return false
	}
}

// stop asks for a clean exit, and waits for it.
func (p *process) stop(ctx context.Context) error {
	p.signal(syscall.SIGTERM)
	select {
	case <-p.exited:
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(waitTimeout):
		return fmt.Errorf("%s did not stop", p.name)
	}
	if !p.cmd.ProcessState.Success() {
		return fmt.Errorf("%s stopped with %v", p.name, p.cmd.ProcessState)
	}
	return nil
}

// await polls until a check passes. It gives up at once if a process has died.
func (s *site) await(ctx context.Context, what string, check func() error) error {
	start := time.Now()
	for {
		err := check()
		if err == nil {
			return nil
		}
		giveUp := time.Since(start) > waitTimeout
		for _, p := range s.processes {
			giveUp = giveUp || p.died()
		}
		// The interval grows with the wait, so it adds about 2% to a timed one.
		if giveUp || sleep(ctx, time.Millisecond+time.Since(start)/50) != nil {
			return fmt.Errorf("gave up waiting for %s: %w", what, err)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
