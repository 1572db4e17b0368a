package etr

import (
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
)

// sign fills in the MAC of a message, without package wire.
func sign(message []byte, secret string) []byte {
	digest := sha256.New
	if message[13] == 1 {
		digest = sha1.New
	}
	message, mac := slices.Clone(message), hmac.New(digest, []byte(secret))
	clear(message[16:][:mac.Size()])
	mac.Write(message)
	copy(message[16:], mac.Sum(nil))
	return message
}

func loadedRig(t *testing.T, hosts int, options ...func(*Config)) *rig {
	r := newRig(t, options...)
	for i := range hosts {
		r.Add(nthHost(i), nil)
	}
	return r.start()
}

func TestRFC9301_5_6_FlagsAndSHA1(t *testing.T) {
	r := newRig(t, plainUDP, func(c *Config) {
		c.Proxy, c.Merge, c.UseTTL, c.TTL, c.Identity = false, true, true, 10, wire.Identity{}
		c.Key = Key{ID: 3, Algorithm: wire.HMACSHA1, Secret: secret}
	}).start(hostA)
	r.pass(0)
	got := r.datagrams[0].data
	want := slices.Concat(unhex("30 00 0d 01"), got[4:12], unhex("03 01 0014"), make([]byte, 20),
		unhex("0000000a 01 20 1000 0000 0001 0a000001  01 64 00 00 0001 0001 c0000207"))
	if want = sign(want, secret); !slices.Equal(got, want) {
		t.Fatalf("got\n%x, want\n%x", got, want)
	}
	r.Datagram(r.now, serverAddr, sign(append([]byte{0x40, 0, 0x01}, got[3:]...), secret))
	if r.wantEvents("registered " + hostA); len(r.dials) > 0 {
		t.Fatal("dialled without having asked for a session")
	}
}

func TestRFC9301_5_6_NoncesIncreaseAcrossRestarts(t *testing.T) {
	var last uint64
	now := newRig(t).now
	for range 3 {
		r := loadedRig(t, 5000, plainUDP)
		r.now = now
		r.pass(2 * time.Second)
		for _, d := range r.datagrams {
			nonce := r.parse(d.data).Nonce
			if nonce <= last {
				t.Fatalf("nonce %x after %x", nonce, last)
			}
			last = nonce
		}
		now = r.datagrams[len(r.datagrams)-1].at.Add(5 * time.Millisecond)
	}
}

func TestRFC9301_5_7_RetriesDoubleAndSilenceIsReportedOnce(t *testing.T) {
	r := newRig(t).start(hostA)
	r.pass(10 * time.Minute)
	for i := 1; i < len(r.datagrams); i++ {
		gap, most := r.datagrams[i].at.Sub(r.datagrams[i-1].at), min(time.Second<<(i-1), time.Minute)
		if gap > most || gap < most*4/5 {
			t.Errorf("retry %d after %s, want up to %s", i, gap, most)
		}
	}
	if r.wantEvents("silent"); !r.Status()[0].Silent {
		t.Fatal("the status is not silent")
	}
	r.datagrams = nil
	r.serveAll(false)
	r.pass(time.Minute)
	r.wantEvents("registered "+hostA, "answers")
}

func TestRecordsArePackedToTheMTUAndPaced(t *testing.T) {
	for mtu, limit := range map[int]int{0: 548, 1500: 1472} {
		r := loadedRig(t, 20_000, plainUDP, func(c *Config) { c.MTU = mtu })
		r.pass(700 * time.Millisecond)
		records := 0
		for i, d := range r.datagrams {
			records += len(r.parse(d.data).Records)
			if len(d.data) > limit || len(d.data)+28 <= limit && i < len(r.datagrams)-1 {
				t.Fatalf("a datagram of %d bytes, with a limit of %d", len(d.data), limit)
			}
			if i >= burstSize && d.at.Sub(r.datagrams[i-burstSize].at) < burstGap {
				t.Fatalf("datagram %d is early", i)
			}
		}
		if records != 20_000 {
			t.Fatalf("%d records", records)
		}
	}
}

func TestALargeDatabaseWaitsForTheSession(t *testing.T) {
	const hosts = 10_000
	t.Run("that comes", func(t *testing.T) {
		r := loadedRig(t, hosts)
		counts := r.serveAll(true)
		r.pass(900 * time.Millisecond)
		r.Connected(r.now, r.id, false)
		if r.pass(5 * time.Second); len(counts) > 100 {
			t.Fatalf("%d hosts went over UDP", len(counts))
		}
	})
	for name, c := range map[string]struct {
		offered, refused bool
		within           time.Duration
	}{
		"but not if none is offered": {within: 200 * time.Millisecond},
		"but not if it is refused":   {offered: true, refused: true, within: 200 * time.Millisecond},
		"but not for long":           {offered: true, within: 1200 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			r := loadedRig(t, hosts)
			r.serveAll(c.offered)
			if r.pass(0); c.refused {
				r.Disconnected(r.now, r.id, errCut)
			}
			if r.pass(c.within); r.Status()[0].Registered != hosts {
				t.Fatalf("%+v", r.Status())
			}
		})
	}
}

// Such a server ignores a Map-Register in which it accepts nothing.
func TestRecordsOutsideTheSitesHoldUpNothingAndAreReportedOnce(t *testing.T) {
	const outside, hosts = 200, 1000
	r := loadedRig(t, hosts)
	r.serve = func(d sent) {
		m := r.parse(d.data)
		m.Reliable = false
		if m.Records = slices.DeleteFunc(m.Records, func(r wire.Record) bool { return r.EID.Compare(nthHost(outside)) < 0 }); len(m.Records) > 0 {
			r.notify(m)
		}
	}
	if r.pass(1100 * time.Millisecond); r.Status()[0].Registered != hosts-outside {
		t.Fatalf("%+v", r.Status())
	}
	r.pass(10 * time.Minute)
	if status := r.Status()[0]; status.Refused != outside || len(r.events) != hosts {
		t.Fatalf("%d events, and %+v", len(r.events), status)
	}
}

func TestAnOmissionIsLeftForTheSessionToExplain(t *testing.T) {
	omitB := func(r *rig, m *wire.MapRegister) {
		m.Records = slices.DeleteFunc(m.Records, func(r wire.Record) bool { return r.EID == eid(hostB) })
		r.notify(m)
	}
	r := newRig(t).start(hostA, hostB)
	omitB(r, r.wantUDP("+"+hostA, "+"+hostB)[0])
	r.wantEvents("registered " + hostA)
	r.Disconnected(r.now, r.id, errCut)
	omitB(r, r.wantUDP("+" + hostB)[0])
	r.wantEvents("failed", "rejected "+hostB+" 0")
}

func TestAWithdrawalIsRetriedUntilAcknowledgedOrGivenUp(t *testing.T) {
	r := newRig(t, plainUDP).start(hostA)
	r.notify(r.wantUDP("+" + hostA)...)
	r.Remove(eid(hostA))
	r.pass(time.Second)
	r.notify(r.wantUDP("-"+hostA, "-"+hostA)[1])
	r.pass(time.Hour)
	r.wantUDP()

	r.Add(eid(hostB), nil)
	r.Remove(eid(hostB))
	r.pass(time.Hour)
	if r.wantUDP(slices.Repeat([]string{"-" + hostB}, maxTries)...); r.db.index.Len() != 0 {
		t.Fatal("the deleted host is still held")
	}
}

func TestALateAcknowledgementDoesNotSettleALaterChange(t *testing.T) {
	r := newRig(t, plainUDP).start(hostA)
	register := r.wantUDP("+" + hostA)
	r.Remove(eid(hostA))
	r.wantUDP("-" + hostA)
	r.notify(register...)
	r.pass(time.Second)
	r.wantUDP("-" + hostA)
}

var secondServer = netip.MustParseAddrPort("192.0.2.2:4342")

func TestSeveralServersAreIndependent(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Servers = append(c.Servers, []netip.AddrPort{secondServer}) }).start(hostA)
	r.notify(r.wantUDP("+"+hostA, "+"+hostA)[0])
	r.Connected(r.now, r.id, false)
	r.refreshAll()
	r.ackAll()
	r.pass(time.Minute)
	status := r.Status()
	if !status[0].Session || status[0].Registered != 1 || !status[1].Silent || status[1].Periodic != 1 {
		t.Fatalf("%+v", status)
	}
	if slices.ContainsFunc(r.datagrams, func(d sent) bool { return d.to != secondServer }) {
		t.Fatal("UDP to the server that has a session")
	}
}

func TestFailoverTurnsToTheNextNode(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Servers[0] = append(c.Servers[0], secondServer) }).start(hostA).establish()
	r.Disconnected(r.now, r.id, errCut)
	alive := secondServer
	r.serve = func(d sent) {
		if d.to == alive {
			r.notify(r.parse(d.data))
		}
	}
	if r.pass(5 * time.Second); len(r.dials) != 2 || r.dials[1].to != secondServer {
		t.Fatalf("dials: %v", r.dials)
	}
	r.wantEvents("down", "silent", "answers")

	alive = netip.AddrPort{}
	r.pass(time.Hour)
	r.wantEvents("silent", "silent")
	alive = serverAddr
	if r.pass(time.Minute); r.dials[len(r.dials)-1].to != serverAddr {
		t.Fatalf("dials: %v", r.dials)
	}
}

func TestStrayDatagramsAreCounted(t *testing.T) {
	r := newRig(t).start(hostA)
	notify := wire.MapNotify{Signed: r.wantUDP("+" + hostA)[0].Signed}
	good := notify.Append(nil, r.serverKey)
	r.Datagram(r.now, secondServer, good)
	r.Datagram(r.now, serverAddr, sign(good, "other"))
	for n := range good {
		r.Datagram(r.now, serverAddr, good[:n])
	}
	if got, want := r.Dropped(), (Dropped{Malformed: uint64(len(good)), Unauthentic: 1, Unexpected: 1}); got != want {
		t.Fatalf("%+v, want %+v", got, want)
	}
	r.wantEvents()
}
