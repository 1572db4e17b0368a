package wire

// MapRegister is message type 3 (RFC 9301, section 5.6), and the data of a
// Registration frame.
type MapRegister struct {
	Signed
	Proxy      bool // P: the Map-Server answers requests itself
	Security   bool // S: the ETR does LISP-SEC
	Reliable   bool // r: the ETR wants a session
	UseTTL     bool // T: expire by the record's TTL
	Merge      bool // a: combine with other registrants' locators
	WantNotify bool // M
}

// Parse reads a Map-Register without checking its MAC.
func (m *MapRegister) Parse(b []byte) error {
	flags, err := m.parse(b, TypeMapRegister, 0x02)
	m.Proxy, m.Security = flags[0]&0x08 != 0, flags[0]&0x04 != 0
	m.Reliable, m.UseTTL = flags[2]&0x20 != 0, flags[2]&0x08 != 0
	m.Merge, m.WantNotify = flags[2]&0x04 != 0, flags[2]&0x01 != 0
	return err
}

// Append appends the message, signed with key.
func (m *MapRegister) Append(b []byte, key *Key) []byte {
	return m.append(b, TypeMapRegister, [3]byte{
		flag(m.Proxy, 0x08) | flag(m.Security, 0x04) | flag(m.HasIdentity, 0x02),
		0,
		flag(m.Reliable, 0x20) | flag(m.UseTTL, 0x08) | flag(m.Merge, 0x04) | flag(m.WantNotify, 0x01),
	}, key)
}

// MapNotify is message type 4, or with Ack set type 5 (RFC 9301, section 5.7).
type MapNotify struct {
	Signed
	Ack bool
	// Reliable is the r bit. Its position is not established, so Append sets
	// both candidates, bits 18 and 23, and Parse accepts either.
	Reliable bool
}

const notifyReliableMask = 0x21

// Parse reads a Map-Notify or Map-Notify-Ack without checking its MAC.
func (m *MapNotify) Parse(b []byte) error {
	m.Ack = TypeOf(b) == TypeMapNotifyAck
	flags, err := m.parse(b, m.messageType(), 0x08)
	m.Reliable = flags[2]&notifyReliableMask != 0
	return err
}

// Append appends the message, signed with key.
func (m *MapNotify) Append(b []byte, key *Key) []byte {
	flags := [3]byte{flag(m.HasIdentity, 0x08), 0, flag(m.Reliable, notifyReliableMask)}
	return m.append(b, m.messageType(), flags, key)
}

func (m *MapNotify) messageType() Type {
	if m.Ack {
		return TypeMapNotifyAck
	}
	return TypeMapNotify
}
