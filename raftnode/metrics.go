package raftnode

import (
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// histograms are the metrics that are updated as things happen.
type histograms struct{ syncs, groupCommands, groupBytes prometheus.Histogram }

func newHistograms() histograms {
	histogram := func(name, help string, start, factor float64, count int) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "tidelog_" + name, Help: help, Buckets: prometheus.ExponentialBuckets(start, factor, count),
		})
	}
	return histograms{
		syncs:         histogram("raft_sync_seconds", "Time to write and sync the Raft log.", 0.00025, 2, 16),
		groupCommands: histogram("group_commands", "Commands in each Raft entry that this node proposed.", 1, 4, 9),
		groupBytes:    histogram("group_bytes", "Compressed size of each Raft entry that this node proposed.", 64, 4, 10),
	}
}

func (h histograms) observeSync(took time.Duration) { h.syncs.Observe(took.Seconds()) }

func (h histograms) observeGroup(commands, bytes int) {
	h.groupCommands.Observe(float64(commands))
	h.groupBytes.Observe(float64(bytes))
}

func registerMetrics(r prometheus.Registerer, h histograms, o *observer) error {
	if r == nil {
		return nil
	}
	return errors.Join(r.Register(h.syncs), r.Register(h.groupCommands), r.Register(h.groupBytes), r.Register(collector{o}))
}

func boolToFloat(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// collector reads the node's figures when they are scraped.
type collector struct{ *observer }

// Describe says nothing, since the members come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s := c.status()
	gauge := func(name, help string, value float64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("tidelog_"+name, help, nil, nil), prometheus.GaugeValue, value)
	}
	counter := func(name, help string, value float64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("tidelog_"+name+"_total", help, nil, nil), prometheus.CounterValue, value)
	}
	gauge("raft_is_leader", "Whether this node leads.", boolToFloat(s.State == "leader"))
	gauge("raft_has_leader", "Whether this node knows a leader.", boolToFloat(s.Leader != ""))
	gauge("cluster_version", "The cluster version, as far as this node has applied the log.", float64(s.ClusterVersion))
	gauge("raft_term", "The Raft term, which rises with each election.", float64(s.Term))
	gauge("raft_commit_index", "The Raft index known to be committed.", float64(s.CommitIndex))
	gauge("raft_applied_index", "The Raft index that this replica has applied.", float64(s.AppliedIndex))
	gauge("raft_log_bytes", "Size of the entries in the Raft log.", float64(s.LogBytes))
	counter("snapshots_taken", "Snapshots that this node took.", float64(s.SnapshotsTaken))
	counter("snapshots_installed", "Snapshots that this node caught up by.", float64(s.SnapshotsInstalled))
	counter("snapshot_sent_bytes", "Bytes of snapshots' files that this node sent.", float64(c.link.Transport.SentBytes.Load()))
	counter("snapshot_received_bytes", "Bytes of snapshots' files that a leader sent here.", float64(c.link.Transport.ReceivedBytes.Load()))
	counter("read_rounds", "Quorum checks made for reads.", float64(c.readRounds()))
	counter("behind_dropped", "BEHIND writes that were accepted and may not have taken effect.", float64(s.BehindDropped))
	gauge("last_t", "The latest transaction.", float64(s.LastTx))
	counter("expiry_ticks", "Entries that this node proposed to move the clock, for expiry or as a new leader.", float64(c.ticks()))
	var overdue float64
	if now, known := c.now(); known && now > c.data.Machine.NextDue() {
		overdue = float64(now-c.data.Machine.NextDue()) / 1000
	}
	gauge("expiry_overdue_seconds", "How late the next expiry is.", overdue)

	st := s.Storage
	gauge("logs", "Logs that exist.", float64(st.Logs))
	gauge("l0_segments", "Sorted runs in level 0.", float64(st.L0Segments))
	gauge("l1_segments", "Sorted runs in level 1.", float64(st.L1Segments))
	gauge("segment_bytes", "Size of the segments.", float64(st.SegmentBytes))
	gauge("history_bytes", "Size of the history files.", float64(st.HistoryBytes))
	gauge("memtable_bytes", "Memory that waits to be flushed.", float64(st.MemtableBytes))
	gauge("cache_bytes", "Memory in the page cache.", float64(st.CacheBytes))
	counter("cache_misses", "Blocks that were read from disk.", float64(st.CacheMisses))
	counter("flushes", "Flushes of the memtable.", float64(st.Flushes))
	counter("compactions", "Compaction steps.", float64(st.Compactions))
	counter("segment_written_bytes", "Bytes that flushes and compactions wrote.", float64(st.SegmentBytesWritten))
	counter("write_stalls", "Times that writes waited for a flush.", float64(st.Stalls))
	gauge("disk_free_bytes", "Free space on the data directory's disk.", float64(s.FreeBytes))
	gauge("no_space", "Whether inserts are refused for lack of space.", boolToFloat(c.disk.noSpace.Load() != nil))
	counter("history_squeezes", "Trims of the history that this node proposed for lack of space.", float64(c.squeezes()))

	health := c.poller.Health()
	counter("scrubbed_bytes", "Bytes that the scrub has read.", float64(c.scrubber.Bytes.Load()))
	gauge("scrub_finished_seconds", "When the last pass of the scrub ended, in Unix time, or 0.", float64(health.Scrubbed)/1000)
	counter("heals", "Times that this data directory was mended without an operator.", float64(health.Heals))
	gauge("set_aside_directories", "Directories of old data that wait to be deleted.", float64(len(health.SetAside)))

	labels := []string{"member", "id"}
	up := prometheus.NewDesc("tidelog_member_reachable", "Whether a member answers this node.", labels, nil)
	lag := prometheus.NewDesc("tidelog_member_lag_entries", "Raft entries by which a member trails the furthest.", labels, nil)
	damaged := prometheus.NewDesc("tidelog_member_damaged", "Whether a member is healing, or has damage that it cannot heal.", labels, nil)
	for _, m := range c.memberList() {
		out <- prometheus.MustNewConstMetric(damaged, prometheus.GaugeValue, boolToFloat(m.Condition == Damaged || m.Condition == Away), m.Name, m.ID)
		out <- prometheus.MustNewConstMetric(up, prometheus.GaugeValue, boolToFloat(m.Reachable), m.Name, m.ID)
		out <- prometheus.MustNewConstMetric(lag, prometheus.GaugeValue, float64(m.Lag), m.Name, m.ID)
	}
}
