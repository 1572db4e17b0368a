//go:build !linux || 386

package transport

import (
	"context"
	"errors"
	"net/netip"
)

var errNoSCTP = errors.New("this build has no SCTP: it takes 64-bit Linux")

func checkSCTP(Options) error                                           { return errNoSCTP }
func listenSCTP([]netip.AddrPort, Options) (Listener, error)            { return nil, errNoSCTP }
func dialSCTP(context.Context, []netip.AddrPort, Options) (Conn, error) { return nil, errNoSCTP }
