// Package upgrade checks, on real processes, that a cluster of each release can be
// upgraded to this build node by node. `make upgrade` runs it, and needs git.
//
// "Old" means the release, and "new" this build. A change of a format extends
// seedScript and seedQueries in data_test.go. A command that needs a new cluster
// version gets a row in gatedCommands, in gate_test.go. Package releases lists the
// releases.
package upgrade
