package bench

import (
	"net/netip"
	"sync"
	"time"

	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// mappingTTL is a day, in minutes.
const mappingTTL = 24 * 60

// fleet is the ETRs of one server. One loop sends for all and reads their UDP
// socket. Each session has a goroutine that reads.
type fleet struct {
	*run
	server  *process
	hosts   *population
	socket  *socket
	spinner *spinner
	readers sync.WaitGroup
	empty   usage  // of the server, before the first ETR
	writing []byte // frames that the loop has taken from an ETR

	// mu guards the rest, the ETRs, and whatever the two callbacks touch.
	mu      sync.Mutex
	etrs    []*etr
	unsent  []*etr // those with frames to write
	awaited int    // records sent and not yet acknowledged
	acked   int
	heard   time.Duration // when the server last answered, or last owed nothing
	closing bool
	// onAck and onNotice, if set, hear of each acknowledged record, and of each
	// mapping that an ETR is told of.
	onAck    func(host int)
	onNotice func(e *etr, record *wire.Record, now time.Duration)

	key     *wire.Key
	message wire.MapRegister
	scratch []byte
	udpState
}

type etr struct {
	number   int
	kind     transport.Kind // 0 for UDP
	source   netip.Addr
	locators wire.Locators
	sessionState
}

// update is a run of hosts that an ETR registers, or with TTL 0 withdraws.
type update struct {
	etr          *etr
	first, count int
	ttl          uint32
}

func (r *run) newFleet(server *process, hosts *population) (f *fleet, err error) {
	f = &fleet{run: r, server: server, hosts: hosts, key: wire.NewKey([]byte(r.Secret))}
	f.message = wire.MapRegister{Proxy: true, Signed: wire.Signed{Auth: r.auth(), HasIdentity: true}}
	// From the clock, for servers that want nonces to grow, and far from any
	// timestamp that a server may use as a nonce of its own.
	f.firstNonce = uint64(time.Now().UnixNano()) + 1<<62
	f.message.Nonce, f.flights = f.firstNonce, map[uint64]*flight{}
	if f.socket, err = r.newSocket(server, r.Source.Port()); err != nil {
		return nil, err
	}
	if f.spinner, err = newSpinner(); err != nil {
		f.socket.Close()
		return nil, err
	}
	return f, nil
}

func (r *run) auth() wire.Auth { return wire.Auth{KeyID: r.KeyID, Algorithm: r.Algorithm} }

func (f *fleet) close() {
	f.mu.Lock()
	f.closing = true
	f.mu.Unlock()
	for _, e := range f.etrs {
		if e.conn != nil {
			e.conn.Close()
		}
	}
	f.readers.Wait()
	f.socket.Close()
	f.spinner.close()
}

// recruit adds ETRs, and opens the sessions of those that have one.
func (f *fleet) recruit(count int) ([]*etr, error) {
	kinds, first := f.kinds(), len(f.etrs)
	for n := first; n < first+count; n++ {
		locator := wire.Locator{Addr: wire.IPAddr(rlocOf(n)), Priority: 1, Weight: 100, MulticastPriority: 255, Local: true, Reachable: true}
		f.etrs = append(f.etrs, &etr{number: n, kind: kinds[n%len(kinds)], source: f.socket.sourceOf(n), locators: wire.Locators{}.Append(locator)})
	}
	return f.etrs[first:], f.connect(f.etrs[first:])
}

// sign returns the Map-Register of an update, valid until the next call.
func (f *fleet) sign(u update, udp bool) []byte {
	m := &f.message
	m.Identity, m.Records = identityOf(f.Seed, u.etr.number), m.Records[:0]
	m.WantNotify, m.Reliable = udp, udp && u.etr.kind != 0
	for host := u.first; host < u.first+u.count; host++ {
		m.Records = append(m.Records, wire.Record{Prefix: wire.Prefix{EID: f.hosts.eid(host)}, TTL: u.ttl, Authoritative: true, Locators: u.etr.locators})
	}
	m.Nonce++
	f.scratch = m.Append(f.scratch[:0], f.key)
	return f.scratch
}

// queue has the next pump send an update. The caller holds mu.
func (f *fleet) queue(u update) {
	if f.awaited == 0 {
		f.heard = f.now()
	}
	if f.awaited += u.count; u.etr.conn == nil {
		f.queueDatagram(u)
	} else {
		f.queueFrames(u)
	}
}

func (f *fleet) acknowledged(host int) {
	f.awaited, f.acked = f.awaited-1, f.acked+1
	if f.onAck != nil {
		f.onAck(host)
	}
}

func (f *fleet) noticed(e *etr, record *wire.Record, now time.Duration) {
	if f.onNotice != nil {
		f.onNotice(e, record, now)
	} else if record.TTL == 0 || !isAt(record, e.number) {
		f.wrong("ETR %d was told of %s: has an earlier run left hosts on this server?", e.number, describe(record))
	}
}

// pump sends what is queued and takes what has come over UDP. It reports whether
// there was anything.
func (f *fleet) pump() (worked bool) {
	worked = f.writeFrames()
	f.mu.Lock()
	defer f.mu.Unlock()
	worked = f.socket.flush() || worked
	worked = f.readDatagrams() || worked
	switch now := f.now(); {
	case f.awaited > 0 && now-f.heard > f.Timeout:
		f.missing(f.awaited, "no acknowledgement from %s for %s: check the address, the key, the algorithm and the prefix", f.server.udp, f.Timeout)
		f.heard, f.awaited = now, 0
	default:
		f.retry(now)
	}
	return worked
}

// counts returns how many records were acknowledged, and how many still may be.
func (f *fleet) counts() (acked, awaited int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.acked, f.awaited
}

// settle pumps until at most limit records are unacknowledged.
func (f *fleet) settle(limit int) error {
	for {
		worked := f.pump()
		if _, awaited := f.counts(); awaited <= limit || f.failed() != nil {
			return f.failed()
		}
		f.spinner.rest(worked)
	}
}
