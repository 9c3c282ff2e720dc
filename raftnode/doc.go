// Package raftnode replicates an fsm.Machine with Raft. It founds and joins
// clusters, commits writes in groups, orders reads, keeps the cluster's clock, and
// bounds its log and snapshots. It reaches other nodes through a Network.
package raftnode
