package wire

// MapRequest is message type 1 (RFC 9301, section 5.2), with the I and N bits
// of PubSub.
type MapRequest struct {
	Nonce     uint64
	SourceEID Addr
	// ITRRLOCs holds 1 to 32 addresses. A sole AFI 0 unsubscribes.
	ITRRLOCs    []Addr
	Queries     []Query
	Probe       bool // P
	Solicit     bool // S: a Solicit-Map-Request
	NoReply     bool // D
	HasIdentity bool // I
	Identity    Identity

	// attached is the sender's own mapping, for which nothing vouches.
	hasAttached bool // M
	attached    Record
}

// Query is one record of a Map-Request.
type Query struct {
	Prefix
	Subscribe bool // N
}

// Parse reads a Map-Request. A trailer that ends after the xTR-ID, as
// lispers.net sends it, has Site-ID 0.
func (m *MapRequest) Parse(b []byte) error {
	r := reader{rest: b}
	flags, count, nonce := r.header(TypeMapRequest)
	m.Nonce = nonce
	m.Probe, m.Solicit = flags[0]&0x02 != 0, flags[0]&0x01 != 0
	m.HasIdentity, m.NoReply = flags[1]&0x10 != 0, flags[2]&0x20 != 0
	m.SourceEID = r.addr("source EID")
	m.ITRRLOCs = m.ITRRLOCs[:0]
	for range flags[2]&0x1f + 1 {
		m.ITRRLOCs = append(m.ITRRLOCs, r.addr("ITR-RLOC"))
	}
	m.Queries = m.Queries[:0]
	for i := 0; i < count && r.ok(); i++ {
		m.Queries = append(m.Queries, Query{Subscribe: r.u8("record")&0x80 != 0})
		r.prefix(&m.Queries[i].Prefix, r.u8("record"))
	}
	if m.hasAttached = flags[0]&0x04 != 0; m.hasAttached {
		r.record(&m.attached)
	}
	m.Identity = Identity{}
	switch {
	case !m.HasIdentity:
	case len(r.rest) == len(XTRID{}):
		m.Identity.XTRID = XTRID(r.rest)
	default:
		m.Identity = r.identity()
	}
	return r.err()
}

// Append appends the message. With no ITR-RLOCs it writes a sole AFI 0.
func (m *MapRequest) Append(b []byte) []byte {
	b = appendHeader(b, TypeMapRequest, [3]byte{
		flag(m.hasAttached, 0x04) | flag(m.Probe, 0x02) | flag(m.Solicit, 0x01),
		flag(m.HasIdentity, 0x10),
		flag(m.NoReply, 0x20) | byte(max(len(m.ITRRLOCs), 1)-1)&0x1f,
	}, len(m.Queries), m.Nonce)
	b = m.SourceEID.append(b)
	if len(m.ITRRLOCs) == 0 {
		b = append(b, 0, afiNone)
	}
	for _, rloc := range m.ITRRLOCs {
		b = rloc.append(b)
	}
	for i := range m.Queries {
		b = m.Queries[i].Append(append(b, flag(m.Queries[i].Subscribe, 0x80)))
	}
	if m.hasAttached {
		b = m.attached.Append(b)
	}
	if m.HasIdentity {
		b = m.Identity.append(b)
	}
	return b
}

// MapReply is message type 2 (RFC 9301, section 5.4).
type MapReply struct {
	Nonce   uint64
	Records []Record
	Probe   bool // P

	received []byte // the whole message, if it has LISP-SEC data
	security []byte // that data
}

// Len returns the bytes that Append adds.
func (m *MapReply) Len() int {
	n := 12
	for i := range m.Records {
		n += m.Records[i].Len()
	}
	return n
}

// Parse reads a Map-Reply. LISP-SEC data is left for Verify.
func (m *MapReply) Parse(b []byte) error {
	r := reader{rest: b}
	flags, count, nonce := r.header(TypeMapReply)
	m.Nonce, m.Probe = nonce, flags[0]&0x08 != 0
	m.Records = r.records(m.Records, count)
	m.received, m.security = nil, nil
	if flags[0]&replySecurityMask != 0 {
		m.received, m.security = b, r.rest
	}
	return r.err()
}

const replySecurityMask = 0x02

// Append appends the message, without LISP-SEC data.
func (m *MapReply) Append(b []byte) []byte {
	b = appendHeader(b, TypeMapReply, [3]byte{flag(m.Probe, 0x08)}, len(m.Records), m.Nonce)
	return appendRecords(b, m.Records)
}
