package raftnode

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/tidelogdb/tidelog/raftnode/internal/clock"
	"github.com/tidelogdb/tidelog/raftnode/internal/commit"
	"github.com/tidelogdb/tidelog/raftnode/internal/datadir"
	"github.com/tidelogdb/tidelog/raftnode/internal/failover"
	"github.com/tidelogdb/tidelog/raftnode/internal/healing"
	"github.com/tidelogdb/tidelog/raftnode/internal/housekeeping"
	"github.com/tidelogdb/tidelog/raftnode/internal/leader"
	"github.com/tidelogdb/tidelog/raftnode/internal/link"
	"github.com/tidelogdb/tidelog/raftnode/internal/membership"
	"github.com/tidelogdb/tidelog/raftnode/internal/reads"
	"github.com/tidelogdb/tidelog/storage"
	"github.com/tidelogdb/tidelog/storage/vfs"
)

// Open starts a node. It does not wait for a cluster to form: until one has,
// requests are told to try again. The node must be closed.
func Open(config Config) (*Node, error) {
	config = config.WithDefaults()
	w := &wiring{histograms: newHistograms(), clock: clock.New(config.Now)}
	w.config = config
	w.ctx, w.fail = context.WithCancelCause(context.Background())
	if err := w.open(); err != nil {
		w.fail(err)
		return nil, errors.Join(err, config.Network.Close(), w.closers.run())
	}
	n := &Node{parts: w.parts}
	w.start(&n.workers)
	return n, nil
}

// wiring builds a node's parts, each from those before it. It also holds the ones
// that only other parts use.
type wiring struct {
	parts
	dir        datadir.Dir
	space      *datadir.Space
	histograms histograms
	clock      *clock.Clock
	peers      *peerClient
	discovery  *membership.Discovery
	poller     *membership.Poller
	proposer   *leader.Proposer
	duties     *leader.Duties
	failover   *failover.Detector
	scrubber   *healing.Scrubber
	retirement *retirement
}

func (w *wiring) open() error {
	if err := w.config.Validate(); err != nil {
		return err
	}
	id, err := w.openDir()
	if err != nil {
		return err
	}
	if err := w.findPeers(id); err != nil {
		return err
	}
	// Not sooner, so that a start with the wrong settings leaves the directory to its old build.
	if err := w.saveIdentity(id.Outdated); err != nil {
		return err
	}
	if err := w.startRaft(id); err != nil {
		return err
	}
	w.wireMembership()
	w.wireWrites()
	w.reads = reads.New(w.ctx, w.readsEnv())
	w.wireFailover()
	w.wireUpkeep()
	w.wireHealing()
	w.wireObserver()
	return registerMetrics(w.config.Metrics, w.histograms, w.observer)
}

func (w *wiring) openDir() (datadir.Identity, error) {
	c := &w.config
	w.dir = c.dataDir()
	if err := vfs.MkdirAll(w.dir.FS, w.dir.Root); err != nil {
		return datadir.Identity{}, err
	}
	lock, err := w.dir.Lock()
	if err != nil {
		return datadir.Identity{}, err
	}
	w.closers = append(w.closers, lock.Close)
	w.space = datadir.NewSpace(w.dir, c.MinFreeBytes, c.Logger)
	return identify(w.dir, c)
}

// findPeers refuses to start a member of one cluster that is told to join another.
func (w *wiring) findPeers(id datadir.Identity) error {
	c := &w.config
	w.peers, w.discovery = connect(c, id)
	w.members = w.peers.members
	if id.Cluster == "" {
		return nil
	}
	if other := w.discovery.ClusterOfSeeds(w.ctx); other != "" && other != id.Cluster {
		return fmt.Errorf("data directory %s belongs to cluster %s, and the cluster to join is %s", c.Dir, id.Cluster, other)
	}
	return nil
}

// saveIdentity writes the identity if it is outdated, and tries to if it or its copy is damaged.
func (w *wiring) saveIdentity(outdated bool) error {
	if outdated {
		return w.members.Save(func(id *datadir.Identity) { id.Outdated = false })
	}
	if damage, err := w.members.VerifySaved(w.config.Now()); damage != nil && err == nil {
		w.config.Logger.Warn("healed", "how", "replaced a damaged file", "damage", damage)
	}
	return nil
}

func (w *wiring) startRaft(id datadir.Identity) (err error) {
	c := &w.config
	storageConfig := c.Storage
	storageConfig.WritesOutlastFailure = true // see retirement
	w.data, err = w.dir.Open(id, datadir.Env{
		Storage: storageConfig, JournalBytes: c.journalBytes(), Full: w.space.DropBallast, Failed: w.fail, Synced: w.histograms.observeSync,
	})
	if err != nil {
		return err
	}
	w.closers = append(w.closers, w.data.Close)
	w.learner = reads.NewLearner()
	w.retirement = &retirement{causes: make(chan error, 1)}
	w.suspicion = healing.NewSuspicion(c.Healing.Supervised && c.Healing.MaxPerDay > 0, w.retirement.begin)
	w.link, err = link.Start(w.ctx, link.Env{
		Self: id.Self.ID, Dir: w.dir, Data: w.data, Space: w.space, MayDrop: c.Healing.Supervised,
		Dial: w.peers.dial, Reachable: w.members.Serving, Name: w.members.Name, ReadsFormat: w.members.ReadsFormat,
		Offered: w.learner.Offered, Fail: w.fail, Damaged: w.suspicion.Raise,
		ElectionTimeout: c.ElectionTimeout, CallTimeout: c.callTimeout(), Log: c.Logger,
	})
	if err != nil {
		return err
	}
	raft := w.link.Raft
	w.closers = append(w.closers, w.link.Transport.Close, func() error { return raft.Shutdown().Error() })
	return nil
}

// now returns the function that tells the time to stamp an entry with.
func (w *wiring) now() func() (storage.Instant, bool) {
	self := w.members.ID()
	votersClock := w.clock
	raft := w.link.Raft
	machine := w.data.Machine
	replicated := func() storage.Instant {
		_, instant, _ := machine.Position() // a failed store stamps nothing that counts
		return instant
	}
	return func() (storage.Instant, bool) { return votersClock.Now(self, raft.Voters(), replicated) }
}

func (w *wiring) leaderClient() leaderClient {
	return leaderClient{peers: w.peers, raft: w.link.Raft, grace: w.config.ElectionTimeout / 4}
}

func (w *wiring) wireWrites() {
	c := &w.config
	router := &commit.Router{
		Self: w.members.ID(), Raft: w.link.Raft, Propose: w.proposer.Propose,
		CallLeader: w.leaderClient().call, NoLeader: w.members.NoLeader, Name: w.members.Name,
	}
	w.commits = commit.New(w.ctx, commit.Env{
		Commit: router.Commit, LeaderChanged: w.link.Raft.LeaderChanged,
		CheckVersion: w.upgrader.Check, AtLatestVersion: w.upgrader.AtLatest,
		RequestTimeout: c.RequestTimeout, Log: c.Logger,
	})
}

func (w *wiring) readsEnv() reads.Env {
	return reads.Env{
		Self: w.members.ID(), Raft: w.link.Raft, Replica: w.link.Replica, Now: w.now(), Joined: w.members.Joined,
		Call: w.peers.callMember, CallLeader: w.leaderClient().call, LearnCommit: w.link.Transport.LearnCommit,
		NoLeader: w.members.NoLeader, Name: w.members.Name,
		RequestTimeout: w.config.RequestTimeout, ElectionTimeout: w.config.ElectionTimeout,
	}
}

func (w *wiring) wireFailover() {
	transport := w.link.Transport
	w.failover = failover.New(failover.Env{
		Self: w.members.ID(), Raft: w.link.Raft, LastEntry: transport.LastEntry, StreamsClosed: transport.LeaderStreamsClosed,
		Probe: transport.Probe, Call: w.peers.callMember, Campaign: transport.CampaignAfter,
		ElectionTimeout: w.config.ElectionTimeout, Log: w.config.Logger,
	})
}

func (w *wiring) wireMembership() {
	c := &w.config
	w.disk = &diskMonitor{dir: w.dir, space: w.space, data: w.data, link: w.link, members: w.members}
	w.poller = &membership.Poller{
		Members: w.members, Discovery: w.discovery, Raft: w.link.Raft, Replica: w.link.Replica, Machine: w.data.Machine,
		Key: c.key, NeedsUpgrade: w.link.Transport.NeedsUpgrade,
		SampleClock: w.clock.Sample, Fail: w.fail, RequestTimeout: c.RequestTimeout, Log: c.Logger,
	}
	w.proposer = &leader.Proposer{Raft: w.link.Raft, Now: w.now(), Committed: w.histograms.observeGroup, EnqueueTimeout: c.ElectionTimeout}
	handover := &membership.Handover{
		Members: w.members, Poller: w.poller, Link: w.link, SuspendWrites: w.proposer.Suspend,
		ElectionTimeout: c.ElectionTimeout, CallTimeout: c.callTimeout(),
	}
	w.changer = &membership.Changer{
		Members: w.members, Discovery: w.discovery, Poller: w.poller, Handover: handover, Link: w.link, Machine: w.data.Machine,
		RequestTimeout: c.RequestTimeout, Log: c.Logger,
	}
	w.upgrader = &membership.Upgrader{
		Members: w.members, Changer: w.changer, Raft: w.link.Raft, Machine: w.data.Machine, Propose: w.proposer.Propose,
		RequestTimeout: c.RequestTimeout, Log: c.Logger,
	}
}

func (w *wiring) wireUpkeep() {
	c := &w.config
	w.duties = &leader.Duties{
		Proposer: w.proposer, Machine: w.data.Machine, Replica: w.link.Replica, RaiseVersion: w.upgrader.Raise,
		HistoryRoom: w.disk.leastHistoryRoom, ClockHeld: w.clock.Holding,
		Name: w.members.Name, RequestTimeout: c.RequestTimeout, Log: c.Logger,
	}
	w.keeper = housekeeping.New(w.ctx, housekeeping.Env{
		Data: w.data, Link: w.link, Followers: w.poller.Followers, Space: w.space,
		AtLatestVersion: w.upgrader.AtLatest, Write: w.commits.Write, Barrier: w.reads.Barrier,
		SnapshotBytes: c.SnapshotBytes, CatchUpBytes: c.CatchUpBytes, Log: c.Logger,
	})
}

func (w *wiring) wireObserver() {
	w.observer = &observer{
		data: w.data, link: w.link, members: w.members, poller: w.poller, disk: w.disk, clock: w.clock, now: w.now(),
		requestTimeout: w.config.RequestTimeout,
		snapshots:      w.keeper.Snapshots, behindDropped: w.commits.Dropped, readRounds: w.reads.Rounds, ticks: w.duties.Ticks,
		squeezes: w.duties.Squeezes, scrubber: w.scrubber,
	}
}

func (w *wiring) wireHealing() {
	c := &w.config
	mender := &healing.Mender{
		Data: w.data, Members: w.members, StepDown: w.changer.StepDown, Snapshot: w.keeper.ForceSnapshot, Purge: w.keeper.Purge,
		Policy: c.healingPolicy(), Log: c.Logger,
	}
	w.scrubber = &healing.Scrubber{
		Data: w.data, Raft: w.link.Raft, Members: w.members, Mender: mender, Suspicion: w.suspicion, PollAll: w.poller.PollAll,
		BytesPerSecond: c.Healing.ScrubBytesPerSecond, MinRest: c.Healing.ScrubInterval, Log: c.Logger,
	}
	if c.Healing.Supervised {
		w.scrubber.Retire = w.retirement.begin
	}
	w.poller.Health = healthOf(w.disk, w.scrubber, c)
	w.verifier = &verifier{
		data: w.data, link: w.link, members: w.members, call: w.peers.call, mender: mender,
		submit: w.commits.Submit, requestTimeout: c.RequestTimeout,
	}
}

// start lets other nodes in, and starts each part's goroutine.
func (w *wiring) start(workers *sync.WaitGroup) {
	w.config.Network.Serve(&peerHandler{
		ctx: w.ctx, machine: w.data.Machine, members: w.members, transport: w.link.Transport,
		poller: w.poller, changer: w.changer, commits: w.commits, reads: w.reads, failover: w.failover, verifier: w.verifier,
		source: &healing.Source{Data: w.data, Link: w.link, Barrier: w.reads.Barrier, Snapshot: w.keeper.ForceSnapshot},
	})
	workers.Go(w.link.Transport.Run)
	workers.Go(w.commits.Run)
	workers.Go(w.reads.Run)
	workers.Go(w.keeper.Run)
	workers.Go(w.join)
	workers.Go(func() { w.learner.Run(w.ctx, w.readsEnv()) })
	workers.Go(func() { w.failover.Run(w.ctx) })
	workers.Go(func() { w.poller.Run(w.ctx) })
	workers.Go(func() { w.duties.Run(w.ctx) })
	workers.Go(func() { w.disk.run(w.ctx) })
	workers.Go(func() { w.scrubber.Run(w.ctx) })
	workers.Go(func() { w.fail(w.retirement.run(w.ctx, w.data.Store, w.changer, w.config.RequestTimeout)) })
}

// join founds or finds a cluster, and makes this node a full member of it.
func (w *wiring) join() {
	log := w.config.Logger
	bootstrapper := membership.Bootstrapper{Members: w.members, Discovery: w.discovery, Raft: w.link.Raft, Log: log}
	joiner := membership.Joiner{
		Members: w.members, Link: w.link, Request: w.changer.Request, Barrier: w.reads.Barrier, NonVoter: w.config.NonVoter, Log: log,
	}
	err := bootstrapper.Run(w.ctx)
	if err == nil {
		err = joiner.Run(w.ctx)
	}
	if err != nil {
		w.fail(err)
	}
}
