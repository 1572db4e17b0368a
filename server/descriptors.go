package server

import (
	"math"
	"runtime"
	"syscall"
)

// reservedDescriptors are kept for HTTP, the store, etcd and the files of a
// reload, so that a server full of sessions can still be seen and changed.
const reservedDescriptors = 320

// socketsForSessions returns how many file descriptors sessions may hold, or 0
// if the process's limit is unknown.
func socketsForSessions(listen Listen) int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return 0
	}
	free := int(min(limit.Cur, math.MaxInt32)) - len(listen.UDP)*runtime.GOMAXPROCS(0) - len(listen.TCP) - len(listen.QUIC) - len(listen.SCTP)
	return max(1, free/2, free-reservedDescriptors)
}
