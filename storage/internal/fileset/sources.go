package fileset

import (
	"runtime"

	"github.com/tidelogdb/tidelog/storage/internal/bloom"
	"github.com/tidelogdb/tidelog/storage/internal/manifest"
	"github.com/tidelogdb/tidelog/storage/internal/rows"
	"github.com/tidelogdb/tidelog/storage/internal/segment"
)

// source is a run, as reads see it.
type source struct {
	run          *manifest.Run
	nodes        []rows.Node
	minTS, maxTS uint64
	spans        bool // the nodes are those of several runs
}

// linkSources gives each run a source. Version 1 leaves thousands of runs that follow
// each other in time, and until they are merged those share one.
func (v *Version) linkSources() {
	for i := range v.Runs {
		run := &v.Runs[i]
		var nodes []rows.Node
		for j := range run.Segments {
			nodes = append(nodes, rows.Node{Summary: run.Segments[j].Summary, Loader: v.Segment(&run.Segments[j])})
		}
		span := rows.Span(nodes)
		last := len(v.sources) - 1
		if last < 0 || !isWholeAndOld(run) || !isWholeAndOld(v.sources[last].run) || v.sources[last].maxTS >= span.MinTS {
			v.sources = append(v.sources, source{run: run, nodes: nodes, minTS: span.MinTS, maxTS: span.MaxTS})
			continue
		}
		s := &v.sources[last]
		if !s.spans {
			s.nodes = []rows.Node{rows.Span(s.nodes)}
			s.spans = true
		}
		s.nodes = append(s.nodes, span)
		s.maxTS = span.MaxTS
	}
}

func isWholeAndOld(r *manifest.Run) bool {
	return r.Segments[0].Version == 1 && r.Into == 0 && r.Since == 0
}

// AppendSources appends the runs that can hold rows of a log within an interval. It does no I/O.
func (v *Version) AppendSources(sources []rows.Source, log rows.LogID, within rows.Interval) []rows.Source {
	for i := range v.sources {
		s := &v.sources[i]
		if s.maxTS < within.Lo.TS || s.minTS > within.Hi.TS {
			continue
		}
		if counted := s.run.Within(log); !counted.Empty() {
			sources = append(sources, rows.Source{Nodes: s.nodes, Floor: counted.Lo})
		}
	}
	return sources
}

// candidate is a segment whose bounds hold a key.
type candidate struct {
	source *source
	reader *segment.Reader
	filter []byte
}

// AppendMatching appends the runs whose filters match a row with this key and
// bloom.Hash, which is usually none.
func (v *Version) AppendMatching(sources []rows.Source, k rows.Key, hash uint64) (_ []rows.Source, err error) {
	candidates := make([]candidate, 0, 16)
	for i := range v.sources {
		if s := &v.sources[i]; k.TS >= s.minTS && k.TS <= s.maxTS {
			candidates = appendCandidates(candidates, s, s.nodes, k)
		}
	}
	for i := range candidates {
		if candidates[i].filter, err = candidates[i].reader.FilterBlock(hash); err != nil {
			return nil, err
		}
	}
	// Each filter misses the processor's cache, and in a tight loop it waits for all at once.
	var touched byte
	for i := range candidates {
		touched |= candidates[i].filter[0]
	}
	runtime.KeepAlive(touched)
	var last *source
	for _, c := range candidates {
		if !bloom.Probe(c.filter, hash) || c.source == last || !c.source.run.Within(k.Log).Contains(k.Place) {
			continue
		}
		may, err := c.reader.MayHold(k)
		if err != nil {
			return nil, err
		}
		if may {
			sources = append(sources, rows.Source{Nodes: c.source.nodes})
			last = c.source
		}
	}
	return sources, nil
}

func appendCandidates(candidates []candidate, s *source, nodes []rows.Node, k rows.Key) []candidate {
	if len(nodes) > 1 {
		nodes = rows.Narrow(nodes, k.Log, rows.Interval{Lo: k.Place, Hi: k.Place})
	}
	for i := range nodes {
		switch loader := nodes[i].Loader.(type) {
		case *segment.Reader:
			candidates = append(candidates, candidate{source: s, reader: loader})
		case rows.Branch:
			candidates = appendCandidates(candidates, s, loader, k)
		}
	}
	return candidates
}
