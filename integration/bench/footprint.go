package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// A footprint is what some files take. Hard links to one file count once.
type footprint struct{ files, bytes int64 }

func anyFile(string) bool { return true }

// indexFile selects a node's store and snapshots, apart from the history.
func indexFile(path string) bool {
	top, _, _ := strings.Cut(path, string(filepath.Separator))
	return (top == "store" || top == "snapshots") && filepath.Ext(path) != ".hist"
}

// measureFiles sums the files under dir whose relative paths are selected.
func measureFiles(dir string, selected func(path string) bool) (total footprint, err error) {
	seen := map[uint64]bool{}
	err = fs.WalkDir(os.DirFS(dir), ".", func(path string, file fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil && !file.IsDir() && selected(path) {
			info, err = file.Info()
		}
		if errors.Is(err, fs.ErrNotExist) && path != "." {
			return nil // a running node has just removed it
		}
		if err != nil || info == nil {
			return err
		}
		if inode := info.Sys().(*syscall.Stat_t).Ino; !seen[inode] {
			seen[inode] = true
			total.files++
			total.bytes += info.Size()
		}
		return nil
	})
	return total, err
}

// memory returns the bytes of anonymous memory in RAM, which leaves out mapped files.
func (p *process) memory() (int64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	if err != nil {
		return 0, fmt.Errorf("measuring memory needs Linux's /proc: %w", err)
	}
	var kibibytes int64
	_, field, _ := strings.Cut(string(status), "RssAnon:")
	if _, err := fmt.Sscan(field, &kibibytes); err != nil {
		return 0, fmt.Errorf("the memory of %s: %w", p.name, err)
	}
	return kibibytes << 10, nil
}

// peakMemory samples the process while work runs.
func (p *process) peakMemory(work func() error) (peak int64, err error) {
	err = during(20*time.Millisecond, func() error {
		now, err := p.memory()
		peak = max(peak, now)
		return err
	}, work)
	return peak, err
}
