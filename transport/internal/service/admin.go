package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

const backupChunkBytes = 1 << 20

func (s *Service) administer(ctx context.Context, r *command.Request, fence *Fence, out fsm.Sink) error {
	var member string
	if len(r.Args) > 0 {
		member = string(r.Args[0])
	}
	var refusal *fsm.Error
	switch r.Spec.Name {
	case "TLOG HELP", "TX HELP":
		help(strings.TrimSuffix(r.Spec.Name, "HELP"), out)
		return nil
	case "INFO":
		out.Text(s.info(r.Args))
		return nil
	case "CONFIG GET":
		return s.settings(r.Args, fence, out)
	case "ADMIN MEMBERS":
		s.members(ctx, out)
		return nil
	case "ADMIN VERIFY":
		return s.verify(ctx, out)
	case "ADMIN BACKUP":
		return s.backup(ctx, out)
	case "NODE FLUSH":
		refusal = failure(s.Node.Flush())
	case "NODE COMPACT":
		refusal = failure(s.Node.Compact())
	case "NODE SNAPSHOT":
		refusal = failure(s.Node.Snapshot(ctx))
	case "ADMIN REMOVE":
		refusal = s.Node.Remove(ctx, member)
	case "ADMIN PROMOTE":
		refusal = s.Node.Promote(ctx, member)
	case "ADMIN TRANSFER":
		refusal = s.Node.Transfer(ctx, member)
	default:
		refusal = fsm.Refuse(fsm.Generic, "%s needs a RESP connection", r.Spec.Name)
	}
	if refusal != nil {
		return refusal
	}
	out.OK()
	return nil
}

func failure(err error) *fsm.Error {
	if refusal, ok := errors.AsType[*fsm.Error](err); ok || err == nil {
		return refusal
	}
	return fsm.Refuse(fsm.Generic, "%v", err)
}

func help(prefix string, out fsm.Sink) {
	var lines []string
	for _, spec := range command.All {
		if strings.HasPrefix(spec.Name, prefix) {
			lines = append(lines, spec.Usage(), "    "+spec.Summary)
		}
	}
	out.Array(len(lines))
	for _, line := range lines {
		out.Text(line)
	}
}

func text(out fsm.Sink, name, value string) {
	out.Text(name)
	out.Text(value)
}

func number[N ~int | ~int64 | ~uint64](out fsm.Sink, name string, value N) {
	out.Text(name)
	out.Number(uint64(value))
}

func boolToInt(b bool) int {
	if b {
		return 1
	}
	return 0
}

func (s *Service) members(ctx context.Context, out fsm.Sink) {
	members := s.Node.Members(ctx)
	out.Array(len(members))
	for _, m := range members {
		out.Map(13)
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
	}
}

func (s *Service) verify(ctx context.Context, out fsm.Sink) error {
	index, replicas, refusal := s.Node.Verify(ctx)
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

func (s *Service) backup(ctx context.Context, out fsm.Sink) error {
	backup, err := s.Node.Backup(ctx)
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
