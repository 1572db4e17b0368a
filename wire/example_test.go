package wire_test

import (
	"fmt"
	"net/netip"

	"github.com/lispms/lispms/wire"
)

func ExampleMapRegister() {
	key := wire.NewKey([]byte("s3cret"))
	locator := wire.Locator{Addr: wire.IPAddr(netip.MustParseAddr("192.0.2.1")), Priority: 1, Weight: 100, Reachable: true}
	sent := wire.MapRegister{Proxy: true, WantNotify: true}
	sent.Records = []wire.Record{{
		Prefix:   wire.Prefix{EID: wire.MustParseEID("[4099]10.1.0.7")},
		TTL:      1440,
		Locators: wire.Locators{}.Append(locator),
	}}
	datagram := sent.Append(nil, key)

	var received wire.MapRegister
	if err := received.Parse(datagram); err == nil && received.Verify(key) {
		fmt.Println(received.Records[0].EID, received.Records[0].Locators.Strings())
	}
	// Output: [4099]10.1.0.7/32 [192.0.2.1]
}
