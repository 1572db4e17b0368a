package bench

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// socketBatch is how many datagrams one system call moves, as in the server.
const socketBatch = 64

// asker sends Map-Requests for random hosts, to a server or to the echo, and checks
// the answers. It sends a batch as one segmented write where the kernel can, which
// makes a request cheaper to send than to answer.
type asker struct {
	*run
	to      *process
	hosts   *population
	random  *rand.Rand
	inbox   *transport.UDP
	reader  *transport.Reader
	outlets []*net.UDPConn // several, so that the kernel spreads them over a server's sockets
	spinner *spinner

	// The questions from oldest up to next are in flight, at their number modulo
	// the window.
	window       []question
	oldest, next int
	firstNonce   uint64

	request   wire.MapRequest
	ecm       wire.ECM
	reply     wire.MapReply
	echoed    wire.MapRequest
	batch     []byte
	size      int // of every request
	segmented bool
	turn      int
}

type question struct {
	host      int
	due, sent time.Duration
	open      bool
	datagram  []byte
}

func (r *run) newAsker(to *process, hosts *population, lane int) (*asker, error) {
	source, err := r.sourceFor(to.udp)
	if err != nil {
		return nil, err
	}
	local := netip.AddrPortFrom(source, 0)
	sockets, err := transport.ListenUDP(local, 1)
	if err != nil {
		return nil, err
	}
	a := &asker{
		run: r, to: to, hosts: hosts, random: rand.New(rand.NewPCG(r.Seed, uint64(lane)+1)),
		inbox: sockets[0], reader: sockets[0].NewReader(socketBatch), window: make([]question, r.Window), segmented: true,
		request: wire.MapRequest{ITRRLOCs: []wire.Addr{wire.IPAddr(source)}, Queries: make([]wire.Query, 1)},
		ecm:     wire.ECM{Source: sockets[0].Addr()},
	}
	a.firstNonce, a.size = a.random.Uint64(), len(a.appendRequest(nil, 0, 0))
	if a.spinner, err = newSpinner(); err != nil {
		a.inbox.Close()
		return nil, err
	}
	const outlets = 16
	for range outlets {
		outlet, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
		if err != nil {
			a.close()
			return nil, err
		}
		a.outlets, a.segmented = append(a.outlets, outlet), a.segmented && segment(outlet, a.size)
	}
	return a, nil
}

func (a *asker) close() {
	a.inbox.Close()
	a.spinner.close()
	for _, outlet := range a.outlets {
		outlet.Close()
	}
}

func (a *asker) appendRequest(b []byte, host int, nonce uint64) []byte {
	eid := a.hosts.eid(host)
	a.request.Nonce, a.request.Queries[0].EID = nonce, eid
	a.ecm.Destination, a.ecm.Message = netip.AddrPortFrom(eid.IP().Addr(), wire.Port), a.request.Append(a.ecm.Message[:0])
	return a.ecm.Append(b)
}

// asking is one stretch of requests.
type asking struct {
	rate int // 0 is as fast as the window allows, and times nothing
	// more is called on every turn of the loop, may do a short step of other work,
	// and says whether to go on.
	more func(now time.Duration) bool

	replies, lateness histogram
	answered          int
}

// ask returns once every request that was due has been answered or is missing.
func (a *asker) ask(s *asking) error {
	plan, first, answered := schedule{a.now(), s.rate}, a.next, s.answered
	defer func() { a.right(s.answered - answered) }()
	for going, end := true, plan.start; ; {
		if err := a.failed(); err != nil && a.oldest == a.next || a.ctx.Err() != nil {
			return err
		} else if now := a.now(); going {
			going, end = s.more(now) && err == nil, now
		}
		owed := s.rate > 0 && plan.due(a.next-first) <= end
		if !going && !owed && a.oldest == a.next {
			return nil
		}
		// A request that blocks the window names its own fault.
		if owed && a.next-a.oldest < len(a.window) && a.now()-plan.due(a.next-first) > a.Timeout {
			a.missing(plan.dueBy(end)-(a.next-first), "the server is over %s behind the schedule of %d requests a second", a.Timeout, s.rate)
			return errFaults
		}
		if going || owed {
			if err := a.send(s, plan, first, end); err != nil {
				return err
			}
		}
		oldest := a.oldest
		if err := a.receive(s); err != nil {
			return err
		}
		if s.rate > 0 {
			a.spinner.yield()
		} else {
			a.spinner.rest(a.oldest != oldest)
		}
	}
}

// send sends what was due by end, as far as the window has room.
func (a *asker) send(s *asking, plan schedule, first int, end time.Duration) error {
	room := min(len(a.window)-(a.next-a.oldest), socketBatch)
	if s.rate == 0 && room < min(socketBatch, (len(a.window)+1)/2) {
		return nil
	}
	a.batch = a.batch[:0]
	for now := a.now(); room > 0 && plan.due(a.next-first) <= end; room-- {
		q := &a.window[a.next%len(a.window)]
		q.host, q.due, q.sent, q.open = a.random.IntN(a.hosts.size()), plan.due(a.next-first), now, true
		q.datagram = a.appendRequest(q.datagram[:0], q.host, a.firstNonce+uint64(a.next))
		a.batch = append(a.batch, q.datagram...)
		if a.next++; s.rate > 0 {
			s.lateness.record(now - q.due)
		}
	}
	if len(a.batch) == 0 {
		return nil
	}
	a.turn = (a.turn + 1) % len(a.outlets)
	if a.segmented {
		if _, err := a.outlets[a.turn].WriteToUDPAddrPort(a.batch, a.to.udp); err == nil {
			return nil
		}
		a.segmented = false // The interface cannot, or the next write fails too.
		for _, outlet := range a.outlets {
			segment(outlet, 0)
		}
	}
	for rest := a.batch; len(rest) > 0; rest = rest[a.size:] {
		if _, err := a.outlets[a.turn].WriteToUDPAddrPort(rest[:a.size], a.to.udp); err != nil {
			return err
		}
	}
	return nil
}

func (a *asker) receive(s *asking) error {
	batch, err := a.reader.Poll()
	now := a.now()
	for i := range batch {
		if q := a.check(batch[i].Data); q != nil {
			if s.answered++; s.rate > 0 {
				s.replies.record(now - q.due)
			}
		}
	}
	for ; a.oldest < a.next; a.oldest++ {
		if q := &a.window[a.oldest%len(a.window)]; q.open {
			if len(batch) > 0 || now-q.sent < a.Timeout {
				break
			}
			q.open = false
			a.missing(1, "no answer to the Map-Request for %s within %s", a.hosts.eid(q.host), a.Timeout)
		}
	}
	return err
}

// check returns the question that a datagram answers rightly, or nil.
func (a *asker) check(datagram []byte) *question {
	nonce, err := a.parse(datagram)
	if err != nil {
		a.wrong("an unreadable answer to a Map-Request: %v", err)
		return nil
	}
	n := nonce - a.firstNonce
	q := &a.window[n%uint64(len(a.window))]
	if n < uint64(a.oldest) || n >= uint64(a.next) || !q.open {
		a.wrong("an answer with the nonce of no open Map-Request")
		return nil
	}
	q.open = false
	switch records := a.reply.Records; {
	case a.to.echo && bytes.Equal(datagram, q.datagram):
		return q
	case a.to.echo:
		a.wrong("the echo changed a datagram")
	case len(records) != 1:
		a.wrong("the Map-Reply for %s has %d records", a.hosts.eid(q.host), len(records))
	case records[0].EID != a.hosts.eid(q.host) || !isAt(&records[0], a.hosts.home(q.host)):
		a.wrong("the Map-Reply for %s at %s says %s", a.hosts.eid(q.host), rlocOf(a.hosts.home(q.host)), describe(&records[0]))
	default:
		return q
	}
	return nil
}

func (a *asker) parse(datagram []byte) (nonce uint64, err error) {
	if !a.to.echo {
		err = a.reply.Parse(datagram)
		return a.reply.Nonce, err
	}
	var ecm wire.ECM
	if err = ecm.Parse(datagram); err == nil {
		err = a.echoed.Parse(ecm.Message)
	}
	return a.echoed.Nonce, err
}
