package bench

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/wire"
)

// Subscribers share a socket, and are told apart by their nonces: each has a range
// of its own, whose upper half is for unsubscribing.
const (
	nonceRangeBits = 44
	leavingNonce   = 1 << (nonceRangeBits - 1)
)

// audience is a number of xTRs that subscribe to one prefix. Only the loop uses it.
type audience struct {
	*fleet
	prefix wire.EID
	link   *socket
	mac    *wire.Key
	// group is in every xTR-ID and nonce. It is from the clock, since a server
	// remembers the nonces of an xTR-ID from one run to the next.
	group   uint64
	members []subscriber
	// onRecord hears of each published mapping, with fleet.mu held.
	onRecord func(member int, record *wire.Record, now time.Duration)

	received wire.MapNotify
	buffer   []byte
}

type subscriber struct {
	last     uint64 // the greatest nonce so far, within its range
	answered bool   // its latest request
	asked    time.Duration
}

func (f *fleet) newAudience(prefix wire.EID, size int) (*audience, error) {
	link, err := f.newSocket(f.server, 0)
	if err != nil {
		return nil, err
	}
	return &audience{
		fleet: f, prefix: prefix, link: link, mac: wire.NewKey([]byte(f.PubSubSecret)),
		group: uint64(time.Now().UnixNano()), members: make([]subscriber, size),
	}, nil
}

// request has every member subscribe or unsubscribe, and waits for the confirmations.
func (a *audience) request(leave bool) error {
	for i := range a.members {
		a.members[i].answered = false
	}
	for oldest, next, since := 0, 0, a.now(); oldest < len(a.members); {
		now := a.now()
		for ; next < min(len(a.members), oldest+a.Window); next++ {
			a.ask(next, leave, now)
		}
		for i := oldest; i < next; i++ {
			if m := &a.members[i]; !m.answered && now-m.asked > a.Timeout/triesPerTimeout {
				a.add(Tally{Retries: 1})
				a.ask(i, leave, now)
			}
		}
		worked := a.listen()
		for ; oldest < next && a.members[oldest].answered; oldest++ {
			since = now
			a.right(1)
		}
		if now-since > a.Timeout {
			a.missing(len(a.members)-oldest, "no confirmation for a subscriber to %s within %s", a.prefix, a.Timeout)
		}
		if err := a.failed(); err != nil {
			return err
		}
		a.spinner.rest(worked)
	}
	return nil
}

func (a *audience) ask(member int, leave bool, now time.Duration) {
	q := pubsub.Question{
		Nonce: a.group + uint64(member)<<nonceRangeBits + 1, EID: a.prefix,
		Subscribe: true, Unsubscribe: leave, Identity: identityOf(a.group, member),
	}
	if leave {
		q.Nonce += leavingNonce
	}
	source := a.sourceOf(member)
	a.buffer = q.Append(a.buffer[:0], pubsub.Server{Addr: a.server.udp, RLOC: netip.AddrPortFrom(source, a.link.Addr().Port())})
	a.link.send(source, a.buffer)
	a.members[member].asked = now
}

func (a *audience) sourceOf(member int) netip.Addr { return a.link.sourceOf(2*mostETRs + member) }

// listen takes and acknowledges the Map-Notifies that have come.
func (a *audience) listen() (worked bool) {
	batch := a.link.poll()
	if now := a.now(); len(batch) > 0 {
		a.mu.Lock()
		for i := range batch {
			a.take(batch[i].Data, now)
		}
		a.mu.Unlock()
	}
	return a.link.flush() || len(batch) > 0
}

func (a *audience) take(datagram []byte, now time.Duration) {
	m := &a.received
	if wire.TypeOf(datagram) == wire.TypeMapReply {
		a.wrong("the server refuses a subscription to %s", a.prefix)
		return
	}
	if m.Parse(datagram) != nil || m.Ack || !m.Verify(a.mac) {
		a.wrong("a subscriber got something that is no Map-Notify signed with the PubSub key")
		return
	}
	number, nonce := (m.Nonce-a.group)>>nonceRangeBits, (m.Nonce-a.group)%(1<<nonceRangeBits)
	if number >= uint64(len(a.members)) {
		a.wrong("a Map-Notify with the nonce of no subscriber")
		return
	}
	member := &a.members[number]
	if nonce < member.last {
		return // It was overtaken, and the server must send what it held again.
	}
	m.Ack = true
	a.buffer = m.Append(a.buffer[:0], a.mac)
	a.link.send(a.sourceOf(int(number)), a.buffer)
	first, repeated := member.last == 0, nonce == member.last
	member.last, member.answered = nonce, member.answered || first || nonce > leavingNonce
	if repeated || nonce > leavingNonce {
		return
	}
	for i := range m.Records {
		switch r := &m.Records[i]; {
		case r.Action == wire.DropAuthFailure:
			a.wrong("the server has dropped a subscription to %s", a.prefix)
		case r.EID != a.prefix || r.EID.IsHost(): // The prefix itself only confirms.
			a.onRecord(int(number), r, now)
		}
	}
}

// join subscribes, and waits until every member has the first count hosts.
func (a *audience) join(count int) error {
	words := (count + 63) / 64
	seen, total, got, heard := make([]uint64, words*len(a.members)), count*len(a.members), 0, a.now()
	a.onRecord = func(member int, r *wire.Record, now time.Duration) {
		host, known := a.hosts.host(r.EID)
		if !known || host >= count || !isAt(r, a.hosts.home(host)) {
			a.wrong("a subscriber's first feed has %s", describe(r))
		} else if word, bit := &seen[member*words+host/64], uint64(1)<<(host%64); *word&bit == 0 {
			*word, got, heard = *word|bit, got+1, now
		}
	}
	defer func() { a.right(got) }()
	if err := a.request(false); err != nil {
		return err
	}
	for got < total {
		worked, now := a.listen(), a.now()
		if now-heard > a.Timeout {
			a.missing(total-got, "the first feed of %s stopped at %d of %d mappings", a.prefix, got, total)
		}
		if err := a.failed(); err != nil {
			return err
		}
		a.progress(now, float64(got)/float64(total))
		a.spinner.rest(worked)
	}
	return nil
}
