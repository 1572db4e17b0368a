package registration

import (
	"net/netip"

	"github.com/lispms/lispms/wire"
)

// Resolve appends the answer to a query (RFC 9301, sections 5.5 and 8.3). It
// takes more than room bytes only if it is a single record. If the ETR is to
// answer, it appends that ETR's prefix and returns its mapping as forward.
func (t *Table) Resolve(records []wire.Record, query *wire.Prefix, room int) (_ []wire.Record, forward *Claim) {
	start := len(records)
	if query.EID.IsValid() {
		records, forward = t.resolve(records, query.EID, query.Form, room)
	} else {
		records = append(records, t.config.Outside.record(wire.EID{}))
		records[start].Prefix = *query
	}
	for i := range records[start:] {
		records[start+i].Form = query.Form
	}
	return records, forward
}

func (t *Table) resolve(records []wire.Record, eid wire.EID, form wire.Form, room int) ([]wire.Record, *Claim) {
	match, mapping := t.Longest(eid)
	switch {
	case mapping == nil:
		if negative, ok := t.Negative(eid); ok {
			return append(records, negative), nil
		}
	case !mapping.Proxied():
		return append(records, mapping.Record(match)), mapping
	case match.IsHost():
		return append(records, mapping.Record(match)), nil
	default:
		if answer, ok := t.subnet(records, eid, match, mapping, form, room); ok {
			return answer, nil
		}
	}
	// Any one record for the range asked would hide something inside it.
	if ip := eid.IP(); ip.IsValid() {
		return t.resolve(records, wire.IPEID(eid.Instance(), netip.PrefixFrom(ip.Addr(), ip.Addr().BitLen())), form, room)
	}
	return append(records, Negative{t.config.Unregistered.TTL, wire.SendMapRequest}.record(eid)), nil
}

// subnet answers from a match that is not a host: with all its more-specifics if
// they fit, and else with the widest part of it around eid that hides none.
func (t *Table) subnet(records []wire.Record, eid, match wire.EID, mapping *Claim, form wire.Form, room int) ([]wire.Record, bool) {
	if mapping.Site == "" && !t.clearOfSites(match) {
		// A static route must not hide the hosts that a site has yet to register.
		part, inSite, ok := t.hole(eid)
		record := mapping.Record(part)
		if inSite {
			record.TTL = min(record.TTL, max(t.config.Unregistered.TTL, 1))
		}
		return append(records, record), ok
	}
	if family, ok := t.family(records, match, form, room); ok {
		return family, true
	}
	part, ok := t.prefixes.Gap(eid)
	return append(records, mapping.Record(part)), ok
}

// clearOfSites reports whether prefix has no site prefix strictly inside it.
func (t *Table) clearOfSites(prefix wire.EID) bool {
	_, ok := t.policy.prefixes.Gap(prefix)
	return ok
}

// family appends a prefix and its more-specifics. They get one TTL, or the
// prefix could outlive one of them in a cache and then hide it.
func (t *Table) family(records []wire.Record, prefix wire.EID, form wire.Form, room int) ([]wire.Record, bool) {
	start, ttl := len(records), ^uint32(0)
	for eid, s := range t.prefixes.Within(prefix) {
		mapping := t.mappingOf(s)
		record := mapping.Record(eid)
		record.Form = form
		if room -= record.Len(); room < 0 || len(records) >= wire.MaxRecords || !mapping.Proxied() {
			return nil, false
		}
		records, ttl = append(records, record), min(ttl, record.TTL)
	}
	for i := range records[start:] {
		records[start+i].TTL = ttl
	}
	return records, true
}

// hole returns the widest prefix around eid that contains no other mapping and
// lies inside one site prefix or outside all. There is none if eid spans either.
func (t *Table) hole(eid wire.EID) (prefix wire.EID, inSite, ok bool) {
	prefix, ok = t.prefixes.Gap(eid)
	bound, apart := wire.EID{}, true
	if match := t.policy.match(eid); match != nil {
		bound, inSite = match.Prefix, true
	} else {
		bound, apart = t.policy.prefixes.Gap(eid)
	}
	if !eid.IP().IsValid() {
		return eid, inSite, ok && apart // Routers match MAC addresses and names whole.
	}
	return eid.Truncate(max(prefix.Bits(), bound.Bits())), inSite, ok && apart
}

// Negative returns the widest safe negative record for an EID without a match.
// There is none for a prefix that contains registrations or site prefixes.
func (t *Table) Negative(eid wire.EID) (wire.Record, bool) {
	prefix, inSite, ok := t.hole(eid)
	if inSite {
		return t.config.Unregistered.record(prefix), ok
	}
	return t.config.Outside.record(prefix), ok
}

func (n Negative) record(eid wire.EID) wire.Record {
	return wire.Record{Prefix: wire.Prefix{EID: eid}, TTL: n.TTL, Action: n.Action}
}

// Forwards reports whether a request for eid goes on to an ETR.
func (t *Table) Forwards(eid wire.EID) bool {
	_, mapping := t.Longest(eid)
	return mapping != nil && !mapping.Proxied()
}

// SiteKey returns the key that signed a mapping, for wrapping a one-time key to
// its ETR, or nil.
func (c *Claim) SiteKey() *wire.Key {
	if key := c.tally.site.keyOf(c); key != nil {
		return key.mac
	}
	return nil
}
