package transport

import (
	"context"
	"errors"
	"net/netip"
)

func listenQUIC(netip.AddrPort, Options) (Listener, error) { return nil, errors.ErrUnsupported }
func dialQUIC(context.Context, netip.AddrPort, Options) (Conn, error) {
	return nil, errors.ErrUnsupported
}
