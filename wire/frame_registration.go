package wire

import "strconv"

// Reason says why a Map-Server rejects or withdraws a registration.
type Reason uint8

// The reasons of the reliable transport draft, section 6.1.3.
const (
	NotSitePrefix Reason = iota + 1
	AuthenticationFailure
	LocatorsNotAllowed
	OtherReason
)

func (r Reason) String() string {
	switch r {
	case NotSitePrefix:
		return "not a valid site prefix"
	case AuthenticationFailure:
		return "authentication failure"
	case LocatorsNotAllowed:
		return "locator set not allowed"
	case OtherReason:
		return "other reason"
	}
	return "reason " + strconv.Itoa(int(r))
}

// Rejection is the data of frame type 19.
type Rejection struct {
	Reason Reason
	Prefix Prefix
}

// Parse reads the data of the frame.
func (m *Rejection) Parse(b []byte) error {
	r := reader{rest: b}
	m.Reason = Reason(r.u8("reason"))
	r.take(2, "Rejection")
	r.prefix(&m.Prefix, r.u8("mask length"))
	return r.end("Rejection")
}

// Append appends the data of the frame.
func (m *Rejection) Append(b []byte) []byte { return m.Prefix.Append(append(b, byte(m.Reason), 0, 0)) }

// Scope says which registrations a Refresh asks for.
type Scope uint8

// The scopes of the reliable transport draft, section 6.1.4.
const (
	ScopeAll      Scope = iota
	ScopeInstance       // the instance of Refresh.EID, which needs no address
	ScopeFamily         // its instance and family
	ScopeCovered        // all that it contains
	ScopePrefix         // that prefix alone
)

// Refresh is the data of frame type 20.
type Refresh struct {
	Scope Scope
	// RejectedOnly is the R bit. The draft then omits the prefix, so Append
	// writes scope 0, and Parse reads a scope without its prefix as ScopeAll.
	RejectedOnly bool
	EID          EID
}

// Covers reports whether eid lies in the scope.
func (m *Refresh) Covers(eid EID) bool {
	switch m.Scope {
	case ScopeInstance:
		return eid.instance == m.EID.instance
	case ScopeFamily:
		return m.EID.Truncate(0).Contains(eid)
	case ScopeCovered:
		return m.EID.Contains(eid)
	case ScopePrefix:
		return m.EID == eid
	}
	return true
}

// Parse reads the data of the frame.
func (m *Refresh) Parse(b []byte) error {
	r := reader{rest: b}
	*m = Refresh{Scope: Scope(r.u8("scope")), RejectedOnly: r.u16("Refresh")&0x8000 != 0}
	switch {
	case m.Scope > ScopePrefix:
		r.fail("scope", "is unknown")
	case m.Scope == ScopeAll, m.RejectedOnly && len(r.rest) == 0:
		m.Scope = ScopeAll
	default:
		var p Prefix
		r.prefix(&p, r.u8("mask length"))
		m.EID = p.EID
		if instance, _, wrapped := p.Opaque.unwrap(); wrapped && m.Scope == ScopeInstance {
			m.EID = EID{instance: instance}
		} else if !m.EID.IsValid() {
			r.fail("Refresh prefix", "is of an unknown type")
		}
	}
	return r.end("Refresh")
}

// Append appends the data of the frame.
func (m *Refresh) Append(b []byte) []byte {
	if m.RejectedOnly || m.Scope == ScopeAll {
		return append(b, byte(ScopeAll), flag(m.RejectedOnly, 0x80), 0)
	}
	p := Prefix{EID: m.EID, Form: Wrapped}
	switch m.Scope {
	case ScopeInstance:
		p.EID = EID{instance: m.EID.instance}
	case ScopeFamily:
		p.EID = m.EID.Truncate(0)
	}
	return p.Append(append(b, byte(m.Scope), 0, 0))
}

// MappingNotification is the data of frame type 21: the Map-Server's view of a
// mapping, and who registered it last.
type MappingNotification struct {
	Identity Identity
	Record   Record
}

// Parse reads the data of the frame.
func (m *MappingNotification) Parse(b []byte) error {
	r := reader{rest: b}
	m.Identity = r.identity()
	r.record(&m.Record)
	return r.end("Mapping Notification")
}

// Append appends the data of the frame.
func (m *MappingNotification) Append(b []byte) []byte { return m.Record.Append(m.Identity.append(b)) }
