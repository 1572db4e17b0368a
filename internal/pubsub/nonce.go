package pubsub

// lineAge is how far apart two nonces of one sequence can be: for a Subscriber's,
// about a day.
const lineAge = 1 << 56

// greater is the serial number comparison of RFC 1982.
func greater(a, b uint64) bool { return int64(a-b) > 0 }

// follows reports whether a is b, or later in the same sequence. Of two unrelated
// nonces one is also greater, but a subscriber would not take it for the next.
func follows(a, b uint64) bool { return a-b < lineAge }

func greatest(a, b uint64) uint64 {
	if greater(a, b) {
		return a
	}
	return b
}
