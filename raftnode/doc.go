// Package raftnode replicates an fsm.Machine with Raft. It founds and joins
// clusters, commits writes in groups, orders reads, keeps the cluster's clock, and
// bounds its log and snapshots. It reaches other nodes through a Network.
//
// Each of those jobs is a package under internal, which owns its state and declares
// what it needs. Open wires them together, and Node is the front of them all.
package raftnode
