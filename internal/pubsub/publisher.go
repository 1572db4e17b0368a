package pubsub

import (
	"math/rand/v2"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/deadline"
	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// What one call of Advance does at most, for some 100 µs in all.
const (
	journalSlice = 1024 // changes read and subscriptions told
	timerSlice   = 16
	sendSlice    = 256 // records, a datagram counting as datagramCost more
	datagramCost = 6
	reviewSlice  = 64
)

// Publisher keeps subscribers up to date with a table. Call Advance after the
// table changes and after any other method that takes the time.
type Publisher struct {
	policy
	table   *registration.Table
	network Network
	random  *rand.Rand
	log     zerolog.Logger
	stats   Stats

	peers     prefixmap.Map[*peer]           // by peerKey
	index     prefixmap.Map[[]*subscription] // by the prefix covered
	negatives prefixmap.Map[struct{}]        // those of index that were confirmed as negative
	offers    map[offerID]*offer
	departed  departures
	serial    uint64 // orders offers and their acceptance
	acks      ackIndex
	budget    budget
	saving    saving

	cursor uint64 // the next change in the journal
	fanout fanout // how far that change has got
	review review

	strained bool // see Strained

	ready       fifo[*peer]
	paced       deadline.Queue[*peer]
	resends     deadline.Queue[*subscription]
	offerTimers deadline.Queue[*offer]

	spare  []*flight
	notify wire.MapNotify
	buffer []byte
}

// fanout is a change's progress through the subscriptions that cover it, from
// the longest prefix to the shortest and each list from its end.
type fanout struct {
	prefix wire.EID // not valid before the start
	left   int
}

// NewPublisher returns a Publisher with the configured subscriptions.
func NewPublisher(now time.Time, cfg Config, table *registration.Table, network Network, random *rand.Rand, log zerolog.Logger) *Publisher {
	p := &Publisher{
		table: table, network: network, random: random,
		log:    log.Sample(&zerolog.BurstSampler{Burst: 20, Period: 10 * time.Second}),
		offers: map[offerID]*offer{},
		acks:   newAckIndex(random.Uint64()),
		budget: newBudget(),
		cursor: table.Journal().Head(),
	}
	p.Reconfigure(now, cfg)
	return p
}

// Advance reads the journal, runs timers and sends. It returns when to call it
// next: the zero time for never, and now if it has more to do at once.
func (p *Publisher) Advance(now time.Time) (next time.Time) {
	p.follow()
	if p.review.running {
		p.continueReview(now)
	}
	p.runTimers(now)
	for work := 0; work < sendSlice && p.ready.len() > 0; {
		work += p.serve(now, p.ready.pop())
	}
	if p.ready.len() > 0 || p.review.running || !p.CaughtUp() {
		return now
	}
	return deadline.Earlier(
		deadline.Earlier(p.resends.Next(), p.offerTimers.Next()),
		deadline.Earlier(p.paced.Next(), p.budget.timers.Next()))
}

// CaughtUp reports whether every change in the journal has reached the backlogs.
func (p *Publisher) CaughtUp() bool { return p.cursor == p.table.Journal().Head() }

// mostLag is half of the shortest journal.
const mostLag = 1 << 13

// Strained reports whether changes at the present pace would cost a subscription:
// since the last call one has been given a removal past half of its limit, or the
// Publisher itself is far behind the journal.
func (p *Publisher) Strained() bool {
	strained := p.strained
	p.strained = false
	return strained || p.table.Journal().Head()-p.cursor > mostLag
}

func (p *Publisher) runTimers(now time.Time) {
	for range timerSlice {
		if s, ok := p.resends.Due(now); ok {
			p.timeOut(now, s)
		} else if o, ok := p.offerTimers.Due(now); ok {
			p.pursue(now, o)
		} else if x, ok := p.paced.Due(now); ok {
			p.paced.Stop(&x.pause)
			p.wakePeer(x)
		} else if !p.budget.forgetOne(now) {
			return
		}
	}
}

// follow moves changes from the journal to the backlogs.
func (p *Publisher) follow() {
	journal := p.table.Journal()
	if missed := p.cursor < journal.Oldest(); missed || p.index.Len() == 0 {
		if missed && p.index.Len() > 0 {
			p.log.Warn().Msg("the publisher has missed changes: subscriptions to ranges start afresh")
			p.serial++
			p.review = review{running: true, missed: p.serial, resave: p.review.resave}
		}
		p.cursor, p.fanout = journal.Head(), fanout{}
	}
	for work := journalSlice; p.cursor < journal.Head() && work > 0; p.cursor++ {
		work--
		change := journal.At(p.cursor)
		if !change.Remapped {
			continue
		}
		gone := change.After == nil
		if !gone && !p.retractNegatives(change.EID, &work) || !p.fanOut(change.EID, gone, &work) {
			return
		}
	}
}

// fanOut reports whether it has reached every subscription that covers eid.
func (p *Publisher) fanOut(eid wire.EID, gone bool, work *int) bool {
	resume, from := p.fanout, eid
	if resume.prefix.IsValid() {
		from = resume.prefix
	}
	*work -= 2
	for prefix, list := p.index.Longest(from); list != nil; prefix, list = p.index.Longest(prefix.Truncate(prefix.Bits() - 1)) {
		left := len(*list)
		if prefix == resume.prefix {
			left = min(left, resume.left)
		}
		for ; left > 0; left-- {
			if *work--; *work < 0 {
				p.fanout = fanout{prefix, left}
				return false
			}
			if s := (*list)[left-1]; p.cursor >= s.since && s.owner(eid) == s {
				p.mark(s, eid, gone)
			}
		}
		if prefix.Bits() == 0 {
			break
		}
	}
	p.fanout = fanout{}
	return true
}

// retractNegatives publishes TTL 0 for the negative confirmations that the
// mapping of a wider prefix has made untrue, and reports whether it is done.
func (p *Publisher) retractNegatives(wider wire.EID, work *int) bool {
	if p.negatives.Len() == 0 || wider.IsHost() {
		return true
	}
	for ; *work > 0; *work -= 4 {
		prefix, ok := firstFrom(&p.negatives, wider)
		if !ok || !wider.Contains(prefix) {
			return true
		}
		p.negatives.Delete(prefix)
		for _, s := range *p.index.Get(prefix) {
			*work--
			if s.negative && p.table.Get(prefix) == nil {
				p.mark(s, prefix, true)
			}
			s.negative = false
		}
	}
	return false
}

// Removed publishes the absence of a mapping that the journal does not tell of,
// such as one that expired while the server was down.
func (p *Publisher) Removed(eid wire.EID) {
	for _, list := range p.index.Covering(eid) {
		for _, s := range *list {
			p.mark(s, eid, true)
		}
	}
}
