package service

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

const backupChunkBytes = 1 << 20

// call is a command of the kind Service that is being run.
type call struct {
	ctx context.Context
	*command.Request
	fence *Fence
	out   fsm.Sink
}

var handlers = command.Handlers(command.Service, map[string]func(*Service, call) error{
	"TLOG HELP":      helpFor("TLOG"),
	"TX HELP":        helpFor("TX"),
	"INFO":           (*Service).info,
	"NODE STATUS":    (*Service).status,
	"CONFIG GET":     (*Service).settings,
	"NODE FLUSH":     func(s *Service, c call) error { return c.reply(failure(s.Node.Flush())) },
	"NODE COMPACT":   func(s *Service, c call) error { return c.reply(failure(s.Node.Compact())) },
	"NODE SNAPSHOT":  func(s *Service, c call) error { return c.reply(failure(s.Node.Snapshot(c.ctx))) },
	"ADMIN MEMBERS":  (*Service).members,
	"ADMIN REMOVE":   func(s *Service, c call) error { return c.reply(s.Node.Remove(c.ctx, c.member())) },
	"ADMIN PROMOTE":  func(s *Service, c call) error { return c.reply(s.Node.Promote(c.ctx, c.member())) },
	"ADMIN TRANSFER": func(s *Service, c call) error { return c.reply(s.Node.Transfer(c.ctx, c.member())) },
	"ADMIN VERIFY":   (*Service).verify,
	"ADMIN BACKUP":   (*Service).backup,
})

// member returns the name or id that a command gives, or "".
func (c call) member() string {
	if len(c.Args) == 0 {
		return ""
	}
	return string(c.Args[0])
}

// reply answers OK unless there is a refusal.
func (c call) reply(refusal *fsm.Error) error {
	if refusal != nil {
		return refusal
	}
	c.out.OK()
	return nil
}

func failure(err error) *fsm.Error {
	if refusal, ok := errors.AsType[*fsm.Error](err); ok || err == nil {
		return refusal
	}
	return fsm.Refuse(fsm.Generic, "%v", err)
}

func helpFor(family string) func(*Service, call) error {
	return func(_ *Service, c call) error {
		specs := command.FamilyNamed([]byte(family)).Commands
		c.out.Array(2 * len(specs))
		for _, spec := range specs {
			c.out.Text(spec.Usage())
			c.out.Text("    " + spec.Summary)
		}
		return nil
	}
}

func text(out fsm.Sink, name, value string) {
	out.Text(name)
	out.Text(value)
}

type integer interface {
	~int | ~int64 | ~uint32 | ~uint64
}

func number[N integer](out fsm.Sink, name string, value N) {
	out.Text(name)
	out.Number(uint64(value))
}

func boolToInt(b bool) int {
	if b {
		return 1
	}
	return 0
}

func (s *Service) members(c call) error {
	out := c.out
	members := s.Node.Members(c.ctx)
	out.Array(len(members))
	for _, m := range members {
		if c.Full {
			out.Map(19)
		} else {
			out.Map(13)
		}
		text(out, "id", m.ID)
		text(out, "name", m.Name)
		text(out, "addr", m.Addr)
		text(out, "peer_addr", m.PeerAddr)
		text(out, "http_addr", m.HTTPAddr)
		text(out, "role", m.Role)
		number(out, "reachable", boolToInt(m.Reachable))
		number(out, "applied", m.Applied)
		number(out, "lag", m.Lag)
		text(out, "version", m.Version)
		number(out, "disk_bytes", m.DiskBytes)
		number(out, "disk_free_bytes", m.FreeBytes)
		text(out, "problem", m.Problem)
		if c.Full {
			text(out, "condition", string(m.Condition))
			number(out, "cluster_version", m.ClusterVersion)
			number(out, "max_cluster_version", m.MaxClusterVersion)
			number(out, "heals", m.Heals)
			number(out, "scrubbed_ms", max(m.Scrubbed.UnixMilli(), 0))
			out.Text("set_aside")
			listValue(m.SetAside()).send(out)
		}
	}
	return nil
}

func (s *Service) verify(c call) error {
	out := c.out
	index, replicas, refusal := s.Node.Verify(c.ctx)
	if refusal != nil {
		return refusal
	}
	var t uint64
	for _, r := range replicas {
		t = max(t, uint64(r.T))
	}
	out.Map(3)
	number(out, "index", index)
	number(out, "t", t)
	out.Text("members")
	out.Array(len(replicas))
	for _, r := range replicas {
		out.Map(5)
		text(out, "name", r.Name)
		text(out, "digest", r.Digest)
		number(out, "files", r.Files)
		number(out, "bytes", r.Bytes)
		text(out, "problem", r.Problem)
	}
	return nil
}

func (s *Service) backup(c call) error {
	out := c.out
	backup, err := s.Node.Backup(c.ctx)
	if err != nil {
		return failure(err)
	}
	defer backup.Close()
	out.Array(2 + int((backup.Bytes+backupChunkBytes-1)/backupChunkBytes))
	out.Number(uint64(backup.T))
	out.Number(uint64(backup.Bytes))
	chunk := make([]byte, backupChunkBytes)
	for left := backup.Bytes; left > 0 && out.Err() == nil; left -= backupChunkBytes {
		chunk = chunk[:min(left, backupChunkBytes)]
		if _, err := io.ReadFull(backup, chunk); err != nil {
			return fmt.Errorf("backup: %w", err)
		}
		out.Bytes(chunk)
	}
	return out.Err()
}
