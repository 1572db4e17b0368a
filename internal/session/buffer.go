package session

import "sync"

// bufferSize holds the longest frame.
const bufferSize = 64 << 10

// buffers lends large buffers to busy sessions, so that quiet ones hold none.
var buffers = sync.Pool{New: func() any {
	b := make([]byte, 0, bufferSize)
	return &b
}}

func borrow() *[]byte { return buffers.Get().(*[]byte) }

func giveBack(b *[]byte) {
	if b != nil && cap(*b) == bufferSize {
		*b = (*b)[:0]
		buffers.Put(b)
	}
}
