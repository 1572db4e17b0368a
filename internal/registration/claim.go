package registration

import (
	"bytes"
	"slices"

	"github.com/lispms/lispms/wire"
)

// Claim is all that a registration says but its prefix. The hosts of one ETR
// mostly say the same, so claims are shared. The table's own never change.
type Claim struct {
	TTL      uint32
	Version  uint16
	Action   wire.Action
	Form     wire.Form
	Flags    Flags
	Auth     wire.Auth
	Site     string
	Locators wire.Locators // sorted, with L and p cleared

	key keyPrint

	// Set by the pool.
	encoded string
	tally   *siteTally
	id      claimID
	refs    int
}

// Flags are the bits of a Map-Register that outlast it.
type Flags uint8

const (
	Proxy Flags = 1 << iota
	Notify
	Merge
	Security
	UseTTL
)

func flagsOf(m *wire.MapRegister) (flags Flags) {
	for i, set := range [...]bool{m.Proxy, m.WantNotify, m.Merge, m.Security, m.UseTTL} {
		if set {
			flags |= 1 << i
		}
	}
	return flags
}

// Record returns the mapping as a Map-Server states it. That of a nil Claim
// removes the prefix.
func (c *Claim) Record(eid wire.EID) wire.Record {
	if c == nil {
		return wire.Record{Prefix: wire.Prefix{EID: eid}}
	}
	return wire.Record{Prefix: wire.Prefix{EID: eid, Form: c.Form}, TTL: c.TTL, Action: c.Action, Version: c.Version, Locators: c.Locators}
}

// Proxied reports whether the server answers requests for this mapping itself.
func (c *Claim) Proxied() bool {
	return c.Flags&Proxy != 0 || c.tally.site != nil && c.tally.site.ProxyReply
}

// sameMapping reports whether an ITR could tell two claims apart. Either may be nil.
func sameMapping(a, b *Claim) bool {
	return a == b || a != nil && b != nil &&
		a.TTL == b.TTL && a.Action == b.Action && a.Version == b.Version && sameLocators(a, b)
}

func sameLocators(a, b *Claim) bool { return a == b || bytes.Equal(a.Locators, b.Locators) }

func hasLocator(locators wire.Locators, addr wire.Addr) bool {
	for l := range locators.All() {
		if bytes.Equal(l.Addr, addr) {
			return true
		}
	}
	return false
}

func shareLocator(a, b *Claim) bool {
	for l := range a.Locators.All() {
		if hasLocator(b.Locators, l.Addr) {
			return true
		}
	}
	return false
}

// locatorSorter puts locator sets into the form that claims hold.
type locatorSorter struct {
	list   []wire.Locator
	sorted wire.Locators
}

// sort orders by AFI and address (RFC 9301, section 5.5), and clears the flags
// that only an ETR may set. The result is valid until the next call.
func (s *locatorSorter) sort(locators wire.Locators) (sorted wire.Locators, count int) {
	s.list, s.sorted = s.list[:0], s.sorted[:0]
	for l := range locators.All() {
		l.Local, l.Probed = false, false
		s.list = append(s.list, l)
	}
	if len(s.list) > 1 {
		slices.SortStableFunc(s.list, func(a, b wire.Locator) int { return bytes.Compare(a.Addr, b.Addr) })
	}
	for _, l := range s.list {
		s.sorted = s.sorted.Append(l)
	}
	return s.sorted, len(s.list)
}

// claimID stands for a claim where a pointer would have to be scanned. 0 is none.
type claimID uint32

// claimPool holds each distinct claim once, for as long as it is referred to.
type claimPool struct {
	byID      handles[claimID, Claim]
	byContent map[string]*Claim
	scratch   []byte
}

// intern returns the table's claim that equals draft, with one more reference.
func (t *Table) intern(draft *Claim) *Claim {
	p := &t.claims
	p.scratch = draft.appendBinary(p.scratch[:0])
	c := p.byContent[string(p.scratch)]
	if c == nil {
		c = new(Claim)
		*c = *draft
		c.Locators, c.encoded, c.tally, c.refs = slices.Clone(draft.Locators), string(p.scratch), t.tallyOf(draft.Site), 0
		c.id = p.byID.add(c)
		p.byContent[c.encoded] = c
	}
	return c.retain()
}

func (c *Claim) retain() *Claim {
	c.refs++
	return c
}

// release drops a reference. Whoever still has the pointer can go on reading.
func (t *Table) release(c *Claim) {
	if c.refs--; c.refs == 0 {
		delete(t.claims.byContent, c.encoded)
		t.claims.byID.remove(c.id)
	}
}

func (t *Table) claim(id claimID) *Claim { return t.claims.byID.get(id) }
