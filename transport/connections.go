package transport

import (
	"math"
	"syscall"
)

const (
	// maxHTTPConnections may be open at once. Further ones wait.
	maxHTTPConnections = 1024
	// reservedFiles of the process's limit, but at most half, are kept from clients: a
	// store that cannot open a file fails, and peers must be able to connect.
	reservedFiles = 8192
)

// connections is how many each port takes at once.
type connections struct{ resp, http int }

// allowedConnections fits the wanted connections into the limit on open files.
func (c Config) allowedConnections() connections {
	wanted := connections{resp: c.MaxConnections, http: maxHTTPConnections}
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return wanted
	}
	allowed := wanted.within(int(min(limit.Cur, math.MaxInt32)))
	if allowed != wanted {
		c.Logger.Warn("the limit on open files allows fewer connections; raise it with ulimit -n or LimitNOFILE",
			"open_files", limit.Cur, "resp", allowed.resp, "http", allowed.http)
	}
	return allowed
}

func (c connections) within(files int) connections {
	spare := files - min(reservedFiles, files/2)
	http := min(c.http, max(spare/4, spare-c.resp))
	return connections{resp: min(c.resp, spare-http), http: http}
}
