package mapserver

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"
)

// replyLimiter bounds what requests can make us send to one address (RFC 9301,
// section 5.4). Addresses share a fixed number of buckets by a keyed hash, so
// that forged ones cost no memory, and resolvers share them without a lock.
type replyLimiter struct {
	start time.Time
	key   [2]uint64
	// Each bucket holds the second that it counts above the count itself.
	buckets [1 << 14]atomic.Uint64
}

func newReplyLimiter(now time.Time, random *rand.Rand) *replyLimiter {
	return &replyLimiter{start: now, key: [2]uint64{random.Uint64(), random.Uint64()}}
}

func (l *replyLimiter) allow(now time.Time, addr netip.Addr, perSecond int) bool {
	a := addr.As16()
	high, low := bits.Mul64(binary.BigEndian.Uint64(a[:])^l.key[0], binary.BigEndian.Uint64(a[8:])^l.key[1])
	bucket, second := &l.buckets[(high^low)%uint64(len(l.buckets))], uint64(now.Sub(l.start)/time.Second)
	state := bucket.Add(1)
	if state>>32 < second {
		bucket.Store(second<<32 | 1)
		return true
	}
	return uint64(uint32(state)) <= uint64(perSecond)
}

func (c *Core) withinReplyRate(now time.Time, to netip.Addr) bool {
	if to.IsLoopback() || c.replyLimit.allow(now, to, c.config.ReplyRate) {
		return true
	}
	c.Drop(now, ReplyRate, to, nil)
	return false
}
