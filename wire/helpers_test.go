package wire

import (
	"encoding/hex"
	"net/netip"
	"strings"
	"testing"
)

// unhex reads bytes written out by hand, with any spacing.
func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func wantBytes(t *testing.T, got []byte, want string) {
	t.Helper()
	if w := unhex(t, want); string(got) != string(w) {
		t.Errorf("got  %x\nwant %x", got, w)
	}
}

func prefix(s string) Prefix { return Prefix{EID: MustParseEID(s)} }

func ipAddr(s string) Addr { return IPAddr(netip.MustParseAddr(s)) }

func hostRecord() Record {
	return Record{Prefix: prefix("10.1.0.7"), TTL: 1440, Authoritative: true, Locators: Locators{}.Append(Locator{
		Addr: ipAddr("192.0.2.1"), Priority: 1, Weight: 100, MulticastPriority: 255, Local: true, Reachable: true,
	})}
}

const hostRecordHex = "000005a0 01 20 1000 0000 0001 0a010007   01 64 ff 00 0005 0001 c0000201"
