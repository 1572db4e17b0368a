package transport

import (
	"net/netip"
	"testing"
)

func TestKindNames(t *testing.T) {
	for name, want := range map[string]Kind{"tcp": TCP, "quic": QUIC, "sctp": SCTP} {
		if got, err := ParseKind(name); got != want || err != nil {
			t.Errorf("ParseKind(%q) = %v, %v", name, got, err)
		}
	}
	_, err := ParseKind(Kind(0).String())
	wantText(t, err, "want tcp, quic or sctp")
}

func TestBadArguments(t *testing.T) {
	twoPorts := append(at("127.0.0.1"), netip.MustParseAddrPort("127.0.0.2:1"))
	for want, call := range map[string]struct {
		kind  Kind
		addrs []netip.AddrPort
	}{
		"no address":        {TCP, nil},
		"only sctp":         {QUIC, twoPorts},
		"share a port":      {SCTP, twoPorts},
		"no TLS":            {QUIC, at("127.0.0.1")},
		"no such transport": {0, at("127.0.0.1")},
	} {
		_, err := Listen(call.kind, call.addrs, Options{})
		wantText(t, err, want)
		_, err = Dial(t.Context(), call.kind, call.addrs, Options{})
		wantText(t, err, want)
	}
}
