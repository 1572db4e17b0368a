package pubsub

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/deadline"
)

// What an address is sent until it has acknowledged, in bytes of IP packet.
const (
	firstBudget = 1999
	// retryBudget leaves some for the first confirmation of a later request.
	retryBudget = 1400
	// Past challengeBudget the nonces leap, so that a new acknowledgement is due.
	challengeBudget = 600

	// accountLife is the least silence after which an address starts afresh.
	// Without it, one wrong key would lock an address out for ever.
	accountLife = time.Minute
	// mostAccounts is so many that to evict one costs a sender far more bytes
	// than it frees.
	mostAccounts = 1 << 16
)

// budget keeps the Publisher from amplifying traffic towards a third party.
type budget struct {
	proven   map[netip.Addr]int // how many routes rest on the proof
	accounts map[netip.Addr]*account
	timers   deadline.Queue[*account]
}

type account struct {
	addr  netip.Addr
	spent int
	timer deadline.Timer[*account]
}

func newBudget() budget {
	return budget{proven: map[netip.Addr]int{}, accounts: map[netip.Addr]*account{}}
}

func (b *budget) prove(r *rloc) {
	if r.proven {
		return
	}
	r.proven = true
	b.proven[r.addr]++
	if a := b.accounts[r.addr]; a != nil {
		b.close(a)
	}
}

// trusts reports whether r is proven, if only by another subscription.
func (b *budget) trusts(r *rloc) bool {
	if !r.proven && b.proven[r.addr] > 0 {
		b.prove(r)
	}
	return r.proven
}

func (b *budget) release(rlocs []rloc) {
	for _, r := range rlocs {
		if !r.proven {
			continue
		}
		if b.proven[r.addr]--; b.proven[r.addr] == 0 {
			delete(b.proven, r.addr)
		}
	}
}

func (b *budget) spent(addr netip.Addr) int {
	if a := b.accounts[addr]; a != nil {
		return a.spent
	}
	return 0
}

// room returns how many bytes of LISP message an unproven address may still get.
func (b *budget) room(addr netip.Addr, limit int) int {
	return limit - b.spent(addr) - packetOverhead(addr)
}

// charge reports whether addr may be sent size bytes, and if so counts them
// until keep at least.
func (b *budget) charge(addr netip.Addr, size, limit int, keep time.Time) bool {
	if b.proven[addr] > 0 {
		return true
	}
	if size > b.room(addr, limit) {
		return false
	}
	a := b.accounts[addr]
	if a == nil {
		if len(b.accounts) >= mostAccounts {
			b.forgetOne(b.timers.Next())
		}
		a = &account{addr: addr}
		a.timer.Owner, b.accounts[addr] = a, a
	}
	a.spent += size + packetOverhead(addr)
	if keep.After(a.timer.At()) {
		b.timers.Set(&a.timer, keep)
	}
	return true
}

func (b *budget) forgetOne(now time.Time) bool {
	a, due := b.timers.Due(now)
	if due {
		b.close(a)
	}
	return due
}

func (b *budget) close(a *account) {
	b.timers.Stop(&a.timer)
	delete(b.accounts, a.addr)
}

// packetOverhead is the IP and UDP headers.
func packetOverhead(addr netip.Addr) int {
	if addr.Is4() {
		return 28
	}
	return 48
}
