package pubsub

import "time"

// All of a Subscriber's requests take their nonces from one clock, shifted by a
// secret. So they grow across restarts, as a server demands, and a stranger
// cannot guess them.
const (
	clockShift = 20 // from microseconds to nonces
	// requestStep leaves room for the server's retries of a confirmation, which
	// take nonces less than confirmRange past the request's.
	requestStep  = 1 << 26
	confirmRange = 1 << 24
	// reach is how far a publication's nonce may be ahead. Anybody can make a
	// server sign a confirmation with a nonce of their choice, and our
	// acknowledgement of that would hand them the subscription.
	reach = 1 << 40
	// half turns a nonce that a server holds to be less into one that is greater.
	half = 1 << 63
)

// line is the last nonce of a sequence.
type line struct {
	last  uint64
	known bool
}

// isPast reports whether the line has gone by a nonce of ours.
func (l *line) isPast(nonce uint64) bool { return l.known && follows(l.last, nonce) }

func (l *line) confirm(nonce uint64) {
	if !l.isPast(nonce) {
		*l = line{nonce, true}
	}
}

// requestNonce returns the nonce of w's next request. A server may hold a greater
// one from another program with our xTR-ID, or from before the clock was set
// back, or one of ours from such a try. So every fourth try is half a circle away,
// except under LISP-SEC, where each request counts by its new key.
func (s *Subscriber) requestNonce(now time.Time, w *want) uint64 {
	clock := s.nonceOffset + uint64(now.UnixMicro())<<clockShift
	if s.lastRequest != 0 {
		clock = greatest(clock, s.lastRequest)
	}
	s.lastRequest = clock + requestStep + s.random.Uint64N(requestStep)
	w.askedFlipped = w.flipped
	if s.cfg.SingleNonce && s.single.known {
		w.askedFlipped = s.single.last-s.lastRequest+half/2 >= half
	}
	if !s.cfg.Secured && w.tries%4 == 3 {
		w.askedFlipped = !w.askedFlipped
	}
	if w.askedFlipped {
		return s.lastRequest + half
	}
	return s.lastRequest
}

// accepts applies section 6 to the nonce of a publication. It keeps to one half
// of the circle, as the confirmations of abandoned tries in the other half are
// greater too, and would part our sequence from the server's.
func (s *Subscriber) accepts(l *line, nonce uint64) bool {
	ours := (s.lastRequest+reach-nonce)%half < lineAge
	return nonce != l.last && follows(nonce, l.last) && (nonce-l.last < reach || ours)
}
