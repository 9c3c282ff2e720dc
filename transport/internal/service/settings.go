package service

import (
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

// redisSettings are what redis-benchmark asks for, and complains without.
var redisSettings = map[string]string{"save": "", "appendonly": "yes"}

func (s *Service) settings(c call) error {
	var pairs []string
	for _, name := range []string{command.HistoryRetention, command.HistoryMaxBytes} {
		if !matchesAny(c.Args, name) {
			continue
		}
		if refusal := s.Pass(c.fence); refusal != nil {
			return refusal
		}
		history := s.Node.Machine().HistorySettings()
		value := strconv.FormatUint(history.MaxBytes, 10)
		if name == command.HistoryRetention {
			value = formatRetention(history.Retention)
		}
		pairs = append(pairs, name, value)
	}
	for _, name := range c.Args {
		if value, known := redisSettings[string(name)]; known {
			pairs = append(pairs, string(name), value)
		}
	}
	c.out.Map(len(pairs) / 2)
	for _, word := range pairs {
		c.out.Text(word)
	}
	return nil
}

func formatRetention(d time.Duration) string {
	switch {
	case d == storage.NoExpiry:
		return "forever"
	case d == 0:
		return "0"
	case d%time.Hour == 0:
		return strings.TrimSuffix(d.String(), "0m0s")
	case d%time.Minute == 0:
		return strings.TrimSuffix(d.String(), "0s")
	}
	return d.String()
}

func matchesAny(patterns [][]byte, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern []byte) bool {
		matched, _ := path.Match(strings.ToLower(string(pattern)), name) // a bad pattern matches nothing
		return matched
	})
}
