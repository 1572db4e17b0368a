package wire

import "encoding/binary"

// FrameType is the kind of a message on a reliable session.
type FrameType uint16

// The frame types of the reliable transport draft, section 8.1.
const (
	FrameError               FrameType = 16 // ErrorNotification
	FrameRegistration        FrameType = 17 // MapRegister with one record
	FrameAck                 FrameType = 18 // Prefix
	FrameRejection           FrameType = 19 // Rejection
	FrameRefresh             FrameType = 20 // Refresh
	FrameMappingNotification FrameType = 21 // MappingNotification
)

const (
	endMarker     = 0x9facade9
	bareFrameLen  = 8 // the draft's minimum, which leaves no room for an ID
	frameOverhead = 12
)

// Frame is one message on a reliable session. Data holds at most 65,523 bytes.
type Frame struct {
	Type FrameType
	ID   uint32
	Data []byte
}

// Parse reads the frame at the start of a stream and returns its length field.
// Without an error, a length of 0 or beyond len(stream) means that more bytes
// are needed. After an error the stream cannot be read further, and f holds the
// type and, if it has arrived, the ID.
func (f *Frame) Parse(stream []byte) (length int, err error) {
	*f = Frame{}
	if len(stream) < 4 {
		return 0, nil
	}
	f.Type, length = FrameType(binary.BigEndian.Uint16(stream)), int(binary.BigEndian.Uint16(stream[2:]))
	if len(stream) >= 8 && length != bareFrameLen {
		f.ID = binary.BigEndian.Uint32(stream[4:])
	}
	switch {
	case length < frameOverhead && length != bareFrameLen:
		return length, &formatError{"frame length", "is too small"}
	case length > len(stream):
		return length, nil
	case binary.BigEndian.Uint32(stream[length-4:]) != endMarker:
		return length, &formatError{"end marker", "is wrong"}
	case length > frameOverhead:
		f.Data = stream[8 : length-4 : length-4]
	}
	return length, nil
}

// Append appends the frame with its length and end marker.
func (f *Frame) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(b, uint32(f.Type)<<16|uint32(frameOverhead+len(f.Data)))
	b = append(binary.BigEndian.AppendUint32(b, f.ID), f.Data...)
	return binary.BigEndian.AppendUint32(b, endMarker)
}

// ErrorCode says why a frame was not understood. The draft gives no numbers, so
// these follow the order of its list.
type ErrorCode uint8

// The errors of the reliable transport draft, section 5.
const (
	UnrecognizedType ErrorCode = 1
	MessageFormat    ErrorCode = 2
)

// ErrorNotification is the data of frame type 16. All but Code describes the
// offending frame.
type ErrorNotification struct {
	Code   ErrorCode
	Type   FrameType
	Length uint16
	ID     uint32
	Data   []byte
}

// Parse reads the data of the frame.
func (m *ErrorNotification) Parse(b []byte) error {
	const field = "Error Notification"
	r := reader{rest: b}
	*m = ErrorNotification{Code: ErrorCode(r.u32(field) >> 24), Type: FrameType(r.u16(field)), Length: r.u16(field), ID: r.u32(field)}
	m.Data = r.rest
	return r.err()
}

// Append appends the data of the frame.
func (m *ErrorNotification) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(append(b, byte(m.Code), 0, 0, 0), uint32(m.Type)<<16|uint32(m.Length))
	return append(binary.BigEndian.AppendUint32(b, m.ID), m.Data...)
}
