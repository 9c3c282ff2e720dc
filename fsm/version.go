package fsm

// Version is a cluster version: replicated state that says which ops and meanings
// may enter the Raft log. Every state starts at 1, only an OpRaiseVersion changes
// it, and it never falls. An entry has the meaning of the version that it is applied at.
type Version uint32

// The versions, and what each brought.
const (
	// version1 is the first release.
	version1 Version = iota + 1
	// version2 brought the cluster version itself, rules, the budget of a transaction, and gaps in t.
	version2
)

// LatestVersion returns the highest cluster version that this build supports.
func LatestVersion() Version { return version2 }

// Version returns the cluster version as of this replica's state.
func (m *Machine) Version() Version { return Version(m.version.Load()) }

func (a *applier) raiseVersion(c *Command) error {
	m := a.machine
	m.version.Store(uint32(max(m.Version(), Version(c.N))))
	return nil
}

// refuseIfTooNew refuses an op that has no meaning at the machine's version. Nodes keep
// such ops out of the log; this keeps the state one that its version can encode.
func (a *applier) refuseIfTooNew(op Op) error {
	if version := a.machine.Version(); op.Since() > version && op != OpRaiseVersion {
		return Refuse(Upgrade, "that needs cluster version %d, and the cluster is at %d", op.Since(), version)
	}
	return nil
}

// RequiredVersion returns the cluster version at which every member can apply some
// encoded commands. It returns an error for those that would stop a replica of this build.
func RequiredVersion(commands [][]byte) (Version, error) {
	var outer, inner commandDecoder
	required := version1
	for _, encoded := range commands {
		c, err := outer.decode(encoded)
		if err != nil {
			return 0, err
		}
		required = max(required, c.Op.Since())
		if c.Op == OpRaiseVersion {
			required = max(required, Version(c.N))
		}
		for _, encoded := range c.Queued {
			queued, err := inner.decode(encoded)
			if err != nil {
				return 0, err
			}
			required = max(required, queued.Op.Since())
		}
	}
	return required, nil
}

// CheckCommands returns an error for encoded commands that would stop a replica.
func CheckCommands(commands [][]byte) error {
	_, err := RequiredVersion(commands)
	return err
}
