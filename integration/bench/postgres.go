package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5/pgxpool"

	harness "github.com/tidelogdb/tidelog/integration/internal/cluster"
)

const (
	debianPostgresDir = "/usr/lib/postgresql/15/bin"
	postgresRole      = "bench"
	postgresStandbys  = 2
)

var postgresSettings = []string{
	"synchronous_standby_names=ANY 1 (*)",
	"unix_socket_directories=",
	// The defaults suit a tiny machine, and would slow a load with evictions and checkpoints.
	"shared_buffers=1GB",
	"max_wal_size=4GB",
}

// locatePostgres returns the directory of PostgreSQL's programs.
func locatePostgres(context.Context, *bench) (string, error) {
	path, err := exec.LookPath(filepath.Join(debianPostgresDir, "initdb"))
	if err != nil {
		path, err = exec.LookPath("initdb")
	}
	if err != nil {
		return "", fmt.Errorf("%w: install PostgreSQL, or leave it out with -systems", err)
	}
	path, err = filepath.EvalSymlinks(path)
	return filepath.Dir(path), err
}

type postgresCluster struct {
	site        *site
	binDir, dir string
	// password keeps the machine's other users from a superuser's rights.
	password string
	// owner is nil unless this process is root, as which PostgreSQL refuses to run.
	owner *syscall.Credential
}

// startPostgres starts a primary and two standbys, of which one must sync each commit.
// It returns a pool with an open connection to the primary for each worker.
func startPostgres(ctx context.Context, s *site, binDir string) (*pgxpool.Pool, error) {
	c := &postgresCluster{site: s, binDir: binDir, dir: filepath.Join(s.dir, "postgres"), password: rand.Text()}
	members, err := s.memberAddrs(1 + postgresStandbys)
	if err != nil {
		return nil, err
	}
	if err := c.makeDir(); err != nil {
		return nil, err
	}
	primary := members[0][0]
	if err := c.startPrimary(ctx, primary); err != nil {
		return nil, err
	}
	for i := 1; i < len(members); i++ {
		if err := c.startStandby(ctx, memberName(i), members[i][0], primary); err != nil {
			return nil, err
		}
	}
	return c.connect(ctx, primary)
}

func (c *postgresCluster) makeDir() (err error) {
	if err := os.Mkdir(c.dir, 0o700); err != nil || os.Geteuid() != 0 {
		return err
	}
	if c.owner, err = unprivilegedUser(); err != nil {
		return err
	}
	// The owner must pass through the directories of the run and of the site.
	return errors.Join(os.Chmod(filepath.Dir(c.site.dir), 0o711), os.Chmod(c.site.dir, 0o711), c.chown(c.dir))
}

func unprivilegedUser() (*syscall.Credential, error) {
	account, err := user.Lookup("postgres")
	if err != nil {
		account, err = user.Lookup("nobody")
	}
	if err != nil {
		return nil, fmt.Errorf("finding a user to run PostgreSQL: %w", err)
	}
	uid, uidErr := strconv.ParseUint(account.Uid, 10, 32)
	gid, gidErr := strconv.ParseUint(account.Gid, 10, 32)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, errors.Join(uidErr, gidErr)
}

func (c *postgresCluster) chown(path string) error {
	if c.owner == nil {
		return nil
	}
	return os.Lchown(path, int(c.owner.Uid), int(c.owner.Gid))
}

func (c *postgresCluster) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := harness.Command(ctx, filepath.Join(c.binDir, program), args...)
	cmd.Dir = c.dir
	// The caller's PG variables could name another server, or change settings.
	cmd.Env = []string{"LC_ALL=C", "PGPASSWORD=" + c.password}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Credential = c.owner
	return cmd
}

func (c *postgresCluster) run(ctx context.Context, program string, args ...string) error {
	if out, err := c.command(ctx, program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s in %s: %w\n%s", program, c.dir, err, out)
	}
	return nil
}

func (c *postgresCluster) startPrimary(ctx context.Context, addr string) error {
	passwordFile := filepath.Join(c.dir, "password")
	if err := os.WriteFile(passwordFile, []byte(c.password), 0o600); err != nil {
		return err
	}
	if err := c.chown(passwordFile); err != nil {
		return err
	}
	name := memberName(0)
	if err := c.run(ctx, "initdb", "--pgdata", name, "--username", postgresRole, "--pwfile", passwordFile,
		"--auth", "scram-sha-256", "--encoding", "UTF8", "--locale", "C"); err != nil {
		return err
	}
	return c.serve(ctx, name, addr)
}

// startStandby makes a replication slot, so that a standby that lags can still catch up.
func (c *postgresCluster) startStandby(ctx context.Context, name, addr, primary string) error {
	if err := c.run(ctx, "pg_basebackup", "--dbname", postgresURL(primary), "--pgdata", name,
		"--checkpoint", "fast", "--write-recovery-conf", "--create-slot", "--slot", name); err != nil {
		return err
	}
	return c.serve(ctx, name, addr)
}

func (c *postgresCluster) serve(ctx context.Context, name, addr string) error {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return err
	}
	args := []string{"-D", name, "-h", host, "-p", port}
	for _, setting := range postgresSettings {
		args = append(args, "-c", setting)
	}
	p, err := c.site.startCommand("postgres-"+name, c.command(context.Background(), "postgres", args...))
	if err != nil {
		return err
	}
	p.killSignal = syscall.SIGQUIT // SIGKILL would leave its children and its shared memory behind
	return c.site.await(ctx, p.name, func() error { return c.run(ctx, "pg_isready", "--dbname", postgresURL(addr)) })
}

func postgresURL(addr string) string {
	return fmt.Sprintf("postgres://%s@%s/postgres?sslmode=disable", postgresRole, addr)
}

func (c *postgresCluster) connect(ctx context.Context, primary string) (*pgxpool.Pool, error) {
	config, err := pgxpool.ParseConfig(postgresURL(primary))
	if err != nil {
		return nil, err
	}
	config.ConnConfig.Password = c.password
	config.MinConns = maxWorkers
	config.MaxConns = maxWorkers
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	if err := c.site.await(ctx, "PostgreSQL's standbys and connections", func() error { return checkPostgresReady(ctx, pool) }); err != nil {
		pool.Close()
		return nil, err
	}
	return pool, nil
}

func checkPostgresReady(ctx context.Context, pool *pgxpool.Pool) error {
	const query = `SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming' AND sync_state = 'quorum'`
	var standbys int
	if err := pool.QueryRow(ctx, query).Scan(&standbys); err != nil {
		return err
	}
	if standbys != postgresStandbys {
		return fmt.Errorf("%d of %d standbys are in the quorum", standbys, postgresStandbys)
	}
	if open := pool.Stat().IdleConns(); open < maxWorkers {
		return fmt.Errorf("%d of %d connections are open", open, maxWorkers)
	}
	return nil
}
