package bench

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

const liarSecret = "s3cret"

// liar is a Map-Server for one subscriber, honest but for one lie.
type liar struct {
	lie string
	udp *net.UDPConn

	mu         sync.Mutex
	chances    int
	key        *wire.Key
	table      map[wire.EID]registered
	subscriber netip.AddrPort
	nonce      uint64
}

type registered struct {
	wire.Record
	identity wire.Identity
	from     netip.AddrPort
}

func startLiar(t *testing.T, lie string) netip.AddrPort {
	l := &liar{lie: lie, key: wire.NewKey([]byte(liarSecret)), table: map[wire.EID]registered{}}
	var tcp *net.TCPListener
	for tries := 0; l.udp == nil; tries++ {
		var err error
		if tcp, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.MustParseAddrPort(anyLoopbackPort))); err != nil || tries == 10 {
			t.Fatal("no port is free for both TCP and UDP: ", err)
		}
		if l.udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(tcp.Addr().(*net.TCPAddr).AddrPort())); err != nil {
			tcp.Close()
		}
	}
	var group sync.WaitGroup
	t.Cleanup(func() { tcp.Close(); l.udp.Close(); group.Wait() })
	group.Go(func() {
		for {
			b := make([]byte, 2000)
			n, from, err := l.udp.ReadFromUDPAddrPort(b)
			if err != nil {
				return
			}
			l.datagram(b[:n], from)
		}
	})
	group.Go(func() {
		for conn, err := tcp.Accept(); err == nil; conn, err = tcp.Accept() {
			group.Go(func() { l.session(conn) })
		}
	})
	return tcp.Addr().(*net.TCPAddr).AddrPort()
}

// lies reports whether to tell the lie now: at its third chance.
func (l *liar) lies(lie string) bool {
	if lie == l.lie {
		l.chances++
	}
	return lie == l.lie && l.chances == 3
}

func (l *liar) bend(lie string, r wire.Record) []wire.Record {
	if l.lies(lie) {
		r.Locators = wire.Locators{}.Append(wire.Locator{Addr: wire.IPAddr(rlocOf(999))})
	}
	return []wire.Record{r}
}

func (l *liar) send(unless string, to netip.AddrPort, datagram []byte) {
	if !l.lies(unless) {
		_, _ = l.udp.WriteToUDPAddrPort(datagram, to)
	}
}

func (l *liar) notify(unless string, to netip.AddrPort, m wire.Signed) {
	key := l.key
	if l.lies("notify with another key") {
		key = wire.NewKey([]byte("other"))
	}
	l.send(unless, to, (&wire.MapNotify{Signed: m, Reliable: true}).Append(nil, key))
}

func (l *liar) publish(r wire.Record, lie, unless string) {
	l.nonce++
	l.notify(unless, l.subscriber, wire.Signed{Nonce: l.nonce, Records: l.bend(lie, r)})
}

func (l *liar) datagram(b []byte, from netip.AddrPort) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var register wire.MapRegister
	var ecm wire.ECM
	var request wire.MapRequest
	switch {
	case register.Parse(b) == nil && register.Verify(l.key) && !l.lies("lose a register"):
		r := register.Records[0]
		if old, known := l.table[r.EID]; r.TTL > 0 {
			l.table[r.EID] = registered{r, register.Identity, from}
			if known && old.identity != register.Identity {
				l.notify("no notice", old.from, wire.Signed{Records: l.bend("notice elsewhere", r), HasIdentity: true, Identity: old.identity})
				l.publish(r, "publish elsewhere", "no publication")
			}
		}
		register.Records = l.bend("notify elsewhere", r)
		l.notify("-", from, register.Signed)
	case ecm.Parse(b) != nil || request.Parse(ecm.Message) != nil:
	case request.Queries[0].Subscribe:
		l.subscriber, l.nonce = ecm.Source, request.Nonce
		l.notify("-", ecm.Source, wire.Signed{Nonce: l.nonce, Records: []wire.Record{{Prefix: request.Queries[0].Prefix}}})
		for _, r := range l.table {
			l.publish(r.Record, "feed elsewhere", "short feed")
		}
	default:
		l.reply(&request, ecm.Source)
	}
}

func (l *liar) reply(request *wire.MapRequest, to netip.AddrPort) {
	reply := wire.MapReply{Nonce: request.Nonce, Records: l.bend("reply elsewhere", l.table[request.Queries[0].EID].Record)}
	switch {
	case l.lies("reply negatively"):
		reply.Records[0].Locators = nil
	case l.lies("reply for the subnet"):
		reply.Records[0].EID = reply.Records[0].EID.Truncate(24)
	case l.lies("reply twice"):
		l.send("-", to, reply.Append(nil))
	case l.lies("stall"):
		time.Sleep(stall)
	}
	l.send("no reply", to, reply.Append(nil))
}

func (l *liar) session(conn net.Conn) {
	defer conn.Close()
	send := func(t wire.FrameType, data []byte) { _, _ = conn.Write((&wire.Frame{Type: t, Data: data}).Append(nil)) }
	send(wire.FrameRefresh, (&wire.Refresh{}).Append(nil))
	for {
		b := make([]byte, 112) // a Registration of an IPv4 host
		var frame wire.Frame
		var m wire.MapRegister
		if _, err := io.ReadFull(conn, b); err != nil {
			return
		}
		if n, _ := frame.Parse(b); n != len(b) || m.Parse(frame.Data) != nil {
			return
		}
		l.mu.Lock()
		r := m.Records[0]
		switch l.table[r.EID] = (registered{Record: r}); {
		case l.lies("reject"):
			send(wire.FrameRejection, (&wire.Rejection{Reason: wire.NotSitePrefix, Prefix: r.Prefix}).Append(nil))
		case l.lies("ack another"):
			send(wire.FrameAck, (&wire.Prefix{EID: r.EID.WithInstance(5)}).Append(nil))
		case l.lies("hang up"):
			conn.Close()
		case !l.lies("no ack"):
			send(wire.FrameAck, r.Prefix.Append(nil))
		}
		l.mu.Unlock()
	}
}

func againstLiar(t *testing.T, scenario, kind, lie string) (Scenario, Options) {
	s, o := small(scenario)
	o.Server, o.Secret, o.Transport = startLiar(t, lie), liarSecret, kind
	o.Hosts, o.Records, o.Subscribers, o.Window, o.Storm = 3, 1, 1, 4, false
	return s, o
}

func TestALieFailsTheRun(t *testing.T) {
	var group sync.WaitGroup
	defer group.Wait()
	for _, c := range []struct {
		scenario, kind, lie string
		missing             bool
		want                string
	}{
		{"register", "udp", "reply elsewhere", false, "says 10."},
		{"register", "udp", "reply negatively", false, "at [] with"},
		{"register", "udp", "reply for the subnet", false, "/24 at"},
		{"register", "udp", "reply twice", false, "no open Map-Request"},
		{"register", "udp", "no reply", true, "no answer to the Map-Request"},
		{"register", "udp", "notify elsewhere", false, "the Map-Notify for"},
		{"register", "udp", "notify with another key", false, "does not verify"},
		{"register", "tcp", "reject", false, "a Rejection of"},
		{"register", "tcp", "ack another", false, "does not await"},
		{"register", "tcp", "no ack", true, "no acknowledgement"},
		{"register", "tcp", "hang up", true, "the session of ETR"},
		{"roam", "udp", "feed elsewhere", false, "first feed has"},
		{"roam", "udp", "short feed", true, "stopped at 11 of 12"},
		{"roam", "udp", "publish elsewhere", false, "a subscriber was told"},
		{"roam", "udp", "no publication", true, "no publication of"},
		{"roam", "udp", "notice elsewhere", false, "after a move from"},
		{"roam", "udp", "no notice", true, "no word to the old ETR"},
	} {
		group.Go(func() { // All at once, as those that miss an answer only wait.
			t.Run(c.lie, func(t *testing.T) {
				s, o := againstLiar(t, c.scenario, c.kind, c.lie)
				if c.missing {
					o.Timeout = 2 * time.Second
				}
				report, err := s.Run(t.Context(), o)
				if got := report.Tally; err == nil || !strings.Contains(err.Error(), c.want) || c.missing && got.Missing == 0 || !c.missing && got.Wrong == 0 {
					t.Errorf("got %v; %s", err, got)
				}
			})
		})
	}
}

func TestALostRegisterIsSentAgain(t *testing.T) {
	t.Parallel()
	s, o := againstLiar(t, "roam", "udp", "lose a register")
	o.Timeout = 4 * time.Second
	if report := mustRun(t, s, o); report.Tally.Retries == 0 || valueOf(report, "roam", "server_cpu") >= 0 {
		t.Errorf("%s; %v", report.Tally, report.Figures)
	}
}

const stall = 200 * time.Millisecond

// A closed loop would see the stall in only the four requests of its window.
func TestAStallDelaysAllThatWereDue(t *testing.T) {
	t.Parallel()
	_, o := againstLiar(t, "resolve", "udp", "stall")
	o.Duration, o.Rate = stall/2, 1000
	s := Scenario{run: func(r *run) error {
		return r.withFabric("stall", r.population(), func(f *fleet) error {
			return r.timeRequests(f.server, f.hosts, r.forDuration(r.Duration))
		})
	}}
	if l := latencyOf(mustRun(t, s, o), "stall", "reply"); l.Count < 100 || l.Max < 0.9*float64(stall.Microseconds()) || l.P50 < l.Max/4 {
		t.Errorf("%+v", l)
	}
}

func TestAWrongDumpFailsTheRun(t *testing.T) {
	hosts := newPopulation(wire.MustParseEID("10.0.0.0/31"), 1, 2, 1)
	item := func(eid, rloc string) string { return fmt.Sprintf(`{"eid":%q,"locators":[{"address":%q}]}`, eid, rloc) }
	first, second := item("10.0.0.0/32", "198.18.0.1"), item("10.0.0.1/32", "198.18.0.1")
	for items, want := range map[string]string{
		first + "," + second: "",
		first:                "has 1 of 2",
		first + "," + first:  "out of order",
		first + "," + item("10.0.0.2/32", "198.18.0.1"): "no host",
		first + "," + item("10.0.0.1/32", "198.18.0.2"): "and not 198.18.0.1",
		first + `,{"eid":"10.0.0.1/32","locators":[]}`:  "no locator",
	} {
		api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `{"items":[%s],"total":2,"next":""}`, items)
		}))
		d := dumper{fleet: &fleet{run: &run{}, server: &process{}, hosts: hosts}, client: *api.Client(), body: bufio.NewReader(nil)}
		d.server.addrs.Admin = api.Listener.Addr().(*net.TCPAddr).AddrPort()
		d.repeat(t.Context(), 0)
		api.Close()
		if tally, err := d.result(); (err == nil) != (want == "") || !strings.Contains(tally.FirstFault, want) {
			t.Errorf("%s: got %v", items, err)
		}
	}
}
