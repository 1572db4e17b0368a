package etr

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

const secret = "s3cret"

var (
	serverAddr = netip.MustParseAddrPort("192.0.2.1:4342")
	ownRLOC    = netip.MustParseAddr("192.0.2.7")
	otherRLOC  = netip.MustParseAddr("192.0.2.8")
	errCut     = errors.New("the cable is cut")
	eid        = wire.MustParseEID
)

const hostA, hostB = "10.0.0.1/32", "10.0.0.2/32"

func locatorsOf(addrs ...netip.Addr) (locators wire.Locators) {
	for _, addr := range addrs {
		locators = locators.Append(wire.Locator{Addr: wire.IPAddr(addr), Priority: 1, Weight: 100, Reachable: true})
	}
	return locators
}

func nthHost(n int) wire.EID {
	return wire.IPEID(0, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 32))
}

type sent struct {
	at   time.Time
	to   netip.AddrPort
	data []byte
}

// rig is an ETR on a virtual clock, whose server the test plays.
type rig struct {
	*ETR
	t         testing.TB
	now       time.Time
	serverKey *wire.Key
	room      int

	datagrams []sent
	frames    [][]byte
	dials     []sent
	id        SessionID
	closed    int
	events    []string
	// serve, if set, is given each datagram as time passes.
	serve func(sent)
}

func newRig(t testing.TB, options ...func(*Config)) *rig {
	config := Config{
		Servers: [][]netip.AddrPort{{serverAddr}}, Key: Key{Secret: secret}, Locators: locatorsOf(ownRLOC),
		Identity: wire.Identity{XTRID: wire.XTRID{15: 7}}, Reliable: true, Proxy: true, Rand: rand.New(rand.NewPCG(1, 2)),
	}
	for _, option := range options {
		option(&config)
	}
	r := &rig{t: t, now: time.Unix(1_800_000_000, 0), serverKey: wire.NewKey([]byte(config.Key.Secret)), room: 1 << 30}
	r.ETR = New(config, r, r.event)
	return r
}

func plainUDP(c *Config) { c.Reliable = false }

func (r *rig) SendDatagram(to netip.AddrPort, data []byte) {
	r.datagrams = append(r.datagrams, sent{r.now, to, slices.Clone(data)})
}
func (r *rig) Reaches(addr netip.Addr) bool            { return addr.Is4() }
func (r *rig) LocalAddr(netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(ownRLOC, 5000) }
func (r *rig) Room(SessionID) int                      { return r.room }
func (r *rig) Close(SessionID)                         { r.closed++ }

func (r *rig) Dial(id SessionID, to netip.AddrPort) {
	r.id, r.dials = id, append(r.dials, sent{at: r.now, to: to})
}

func (r *rig) SendFrame(_ SessionID, t wire.FrameType, data []byte) {
	if t != wire.FrameRegistration {
		r.t.Fatalf("sent a frame of type %d", t)
	}
	r.frames, r.room = append(r.frames, slices.Clone(data)), r.room-len(data)
}

func (r *rig) event(e Event) {
	names := [...]string{"", "up", "down", "failed", "silent", "answers", "error", "registered", "rejected", "moved", "returned", "more-specific"}
	text := names[e.Kind]
	if e.EID.IsValid() {
		text += " " + e.EID.String()
	}
	if e.Kind == Rejected {
		text += fmt.Sprintf(" %d", e.Reason)
	}
	r.events = append(r.events, text)
}

// pass lets time go by, ticking at each deadline.
func (r *rig) pass(d time.Duration) {
	for end := r.now.Add(d); ; {
		next := r.Tick(r.now)
		if r.serve != nil && len(r.datagrams) > 0 {
			for _, datagram := range r.takeDatagrams() {
				r.serve(datagram)
			}
			continue
		}
		if next.IsZero() || next.After(end) {
			r.now = end
			return
		}
		if next.After(r.now) {
			r.now = next
		}
	}
}

func (r *rig) start(hosts ...string) *rig {
	for _, host := range hosts {
		r.Add(eid(host), nil)
	}
	r.Start()
	return r
}

func (r *rig) takeDatagrams() (all []sent) {
	all, r.datagrams = r.datagrams, nil
	return all
}

func (r *rig) parse(data []byte) *wire.MapRegister {
	r.t.Helper()
	m := new(wire.MapRegister)
	if err := m.Parse(data); err != nil || !m.Verify(r.serverKey) {
		r.t.Fatalf("not an authentic Map-Register (%v): %x", err, data)
	}
	return m
}

// words spells records as +EID, or -EID for a withdrawal.
func words(records []wire.Record) (all []string) {
	for _, record := range records {
		all = append(all, map[bool]string{true: "-", false: "+"}[record.TTL == 0]+record.EID.String())
	}
	return all
}

// wantUDP checks the records sent since the last call, and returns their messages.
func (r *rig) wantUDP(want ...string) (messages []*wire.MapRegister) {
	r.t.Helper()
	r.pass(0)
	var got []string
	for _, d := range r.takeDatagrams() {
		if wire.TypeOf(d.data) == wire.TypeMapRegister {
			messages = append(messages, r.parse(d.data))
			got = append(got, words(messages[len(messages)-1].Records)...)
		}
	}
	r.equal("over UDP", got, want)
	return messages
}

func (r *rig) wantFrames(want ...string) {
	r.t.Helper()
	r.pass(0)
	var got []string
	for _, data := range r.frames {
		got = append(got, strings.Join(words(r.parse(data).Records), ","))
	}
	r.frames = nil
	r.equal("over the session", got, want)
}

func (r *rig) wantEvents(want ...string) {
	r.t.Helper()
	r.equal("events", r.events, want)
	r.events = nil
}

func (r *rig) equal(what string, got, want []string) {
	r.t.Helper()
	if !slices.Equal(got, want) {
		r.t.Fatalf("%s: got %q, want %q", what, got, want)
	}
}

// notify acknowledges Map-Registers, with r if they have it.
func (r *rig) notify(messages ...*wire.MapRegister) {
	for _, m := range messages {
		notify := wire.MapNotify{Signed: m.Signed, Reliable: m.Reliable}
		r.Datagram(r.now, r.links[0].server(), notify.Append(nil, r.serverKey))
	}
}

// serveAll has every Map-Register acknowledged, and counts each prefix's records.
func (r *rig) serveAll(reliable bool) map[wire.EID]int {
	counts := map[wire.EID]int{}
	r.serve = func(d sent) {
		if wire.TypeOf(d.data) != wire.TypeMapRegister {
			return
		}
		m := r.parse(d.data)
		for _, record := range m.Records {
			counts[record.EID]++
		}
		m.Reliable = reliable
		r.notify(m)
	}
	return counts
}

// connect answers what is due over UDP, and lets the ETR's Dial succeed.
func (r *rig) connect() *rig {
	r.t.Helper()
	before := len(r.dials)
	r.serveAll(true)
	for range 700 {
		if r.pass(0); len(r.dials) > before {
			r.serve = nil
			r.Connected(r.now, r.id, false)
			return r
		}
		r.pass(100 * time.Millisecond)
	}
	r.t.Fatal("the ETR never dialled")
	return nil
}

// establish brings up a session on which everything is acknowledged.
func (r *rig) establish() *rig {
	r.connect().refreshAll()
	r.ackAll()
	r.events = nil
	return r
}

func (r *rig) ackAll() {
	r.pass(0)
	frames := r.frames
	r.frames = nil
	for _, data := range frames {
		record := r.parse(data).Records[0]
		if r.ack(record.EID.String()); record.TTL > 0 {
			r.tell(record.EID.String(), ownRLOC)
		}
	}
}

func (r *rig) frame(t wire.FrameType, data []byte) {
	r.t.Helper()
	if err := r.Frame(r.now, r.id, &wire.Frame{Type: t, Data: data}); err != nil {
		r.t.Fatalf("frame %d %x: %v", t, data, err)
	}
}

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func (r *rig) refreshAll()      { r.frame(20, unhex("00 0000")) }
func (r *rig) refreshRejected() { r.frame(20, unhex("00 8000")) }

// ack wraps instance 0, as deployed servers do.
func (r *rig) ack(host string) {
	r.frame(18, (&wire.Prefix{EID: eid(host), Form: wire.Wrapped}).Append(nil))
}

func (r *rig) reject(host string, reason byte) {
	r.frame(19, (&wire.Prefix{EID: eid(host)}).Append([]byte{reason, 0, 0}))
}

func mapping(host string, rlocs ...netip.Addr) wire.Record {
	return wire.Record{Prefix: wire.Prefix{EID: eid(host)}, TTL: uint32(min(len(rlocs), 1)), Locators: locatorsOf(rlocs...)}
}

// tell sends a Mapping Notification. Without RLOCs it has TTL 0.
func (r *rig) tell(host string, rlocs ...netip.Addr) {
	record := mapping(host, rlocs...)
	r.frame(21, record.Append(make([]byte, 24)))
}

// tellUDP sends an unsolicited Map-Notify, and reports whether it was acknowledged.
func (r *rig) tellUDP(nonce uint64, host string, rlocs ...netip.Addr) bool {
	r.t.Helper()
	m := wire.MapNotify{Signed: wire.Signed{Nonce: nonce, Records: []wire.Record{mapping(host, rlocs...)}}}
	before := len(r.datagrams)
	r.Datagram(r.now, serverAddr, m.Append(nil, r.serverKey))
	if len(r.datagrams) == before {
		return false
	}
	var ack wire.MapNotify
	if err := ack.Parse(r.datagrams[before].data); err != nil || !ack.Ack || ack.Nonce != nonce || !ack.Verify(r.serverKey) {
		r.t.Fatalf("not the Map-Notify-Ack (%v): %x", err, r.datagrams[before].data)
	}
	r.datagrams = r.datagrams[:before]
	return true
}
