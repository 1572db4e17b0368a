package registration

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/wire"
)

// Config is the policy of a Table. The caller has validated it.
type Config struct {
	Sites  []Site
	Static []wire.Record
	// Lifetime is that of a UDP registration, and of a lost session's.
	Lifetime     time.Duration
	Unregistered Negative // inside a site prefix
	Outside      Negative // outside every site
	// NotifyControlPort sends Map-Notifies to port 4342, not the ETR's source port.
	NotifyControlPort bool
	Limits            Limits
	// JournalSize is fixed when the table is made.
	JournalSize int
}

// Site is a set of prefixes and the keys that may register them.
type Site struct {
	Name            string
	Keys            []Key
	Prefixes        []SitePrefix
	AllowedLocators []netip.Prefix // empty: any
	ProxyReply      bool
	CheckNonce      bool
	UnsignedXTRID   bool
}

// Key is a site's shared key. With no Algorithm it accepts all.
type Key struct {
	ID        uint8
	Algorithm wire.Algorithm
	Secret    string
}

// SitePrefix is a prefix that a site may register.
type SitePrefix struct {
	Prefix        wire.EID
	MoreSpecifics bool
}

// Negative is the content of a negative Map-Reply.
type Negative struct {
	TTL    uint32 // minutes
	Action wire.Action
}

// Limits bound what authenticated ETRs can make the table hold.
type Limits struct {
	PrefixesPerSite      int
	PrefixesPerETR       int
	RegistrantsPerPrefix int
	Locators             int
}

// MaxLocatorBytes keeps any one record, signed, inside a packet of 1280 bytes.
const MaxLocatorBytes = 1000

// MinJournalSize is the least that a server may give its journal.
const MinJournalSize = 1 << 14

// DefaultConfig returns the timers of RFC 9301, the server's default limits and
// the smallest journal.
func DefaultConfig(sites ...Site) Config {
	return Config{
		Sites:        sites,
		Lifetime:     3 * time.Minute,
		Unregistered: Negative{1, wire.NativelyForward},
		Outside:      Negative{15, wire.NativelyForward},
		Limits:       Limits{PrefixesPerSite: 20_000_000, PrefixesPerETR: 10_000_000, RegistrantsPerPrefix: 256, Locators: 32},
		JournalSize:  MinJournalSize,
	}
}
