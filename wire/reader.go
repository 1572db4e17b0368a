package wire

import "encoding/binary"

// formatError names the field at which parsing stopped.
type formatError struct {
	field, problem string
}

func (e *formatError) Error() string { return e.field + " " + e.problem }

// reader consumes bytes. After its first failure every read yields zeros, so a
// parser checks once, at its end.
type reader struct {
	rest           []byte
	field, problem string
}

func (r *reader) fail(field, problem string) {
	if r.ok() {
		r.field, r.problem, r.rest = field, problem, nil
	}
}

func (r *reader) ok() bool { return r.field == "" }

func (r *reader) err() error {
	if r.ok() {
		return nil
	}
	return &formatError{r.field, r.problem}
}

// end is err for a message that must fill its bytes exactly.
func (r *reader) end(message string) error {
	if len(r.rest) > 0 {
		r.fail(message, "has bytes after its end")
	}
	return r.err()
}

// take returns the next n bytes, or nil after a failure.
func (r *reader) take(n int, field string) []byte {
	if n < 0 || n > len(r.rest) {
		r.fail(field, "is truncated")
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// since returns what was consumed since r.rest was start.
func (r *reader) since(start []byte) []byte {
	if !r.ok() {
		return nil
	}
	n := len(start) - len(r.rest)
	return start[:n:n]
}

func (r *reader) u8(field string) uint8 {
	if b := r.take(1, field); b != nil {
		return b[0]
	}
	return 0
}

func (r *reader) u16(field string) uint16 {
	if b := r.take(2, field); b != nil {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

func (r *reader) u32(field string) uint32 {
	if b := r.take(4, field); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

func (r *reader) u64(field string) uint64 {
	if b := r.take(8, field); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

// header reads the first word and the nonce of a message of the given type.
func (r *reader) header(want Type) (flags [3]byte, count int, nonce uint64) {
	b := r.take(12, "header")
	if b == nil {
		return flags, 0, 0
	}
	if TypeOf(b) != want {
		r.fail("type", "is not the one expected")
		return flags, 0, 0
	}
	return [3]byte(b), int(b[3]), binary.BigEndian.Uint64(b[4:])
}

func appendHeader(b []byte, t Type, flags [3]byte, count int, nonce uint64) []byte {
	b = append(b, byte(t)<<4|flags[0], flags[1], flags[2], byte(count))
	return binary.BigEndian.AppendUint64(b, nonce)
}

func flag(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}
