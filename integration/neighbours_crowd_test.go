package integration

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

func TestNeighboursAllReconnectAtOnce(t *testing.T) {
	sideBySide(t)
	const hostsEach = 20
	etrs := sized(100, 5000)
	s, began := serve(t, "").capped(sized(128, 512)*mebibyte), time.Now()
	healthy := s.bystander()
	for n := range etrs {
		var hosts []wire.EID
		for host := range hostsEach {
			hosts = append(hosts, hostNumber(n*hostsEach+host))
		}
		s.embeddedETR(n, xtr.TCP, hosts...)
	}
	healthy.until(s.equals(etrs+1, "sessions"))
	healthy.until(s.reaches(etrs*hostsEach+healthy.moves, "lispms_map_registers_total", "session"))
	s.staysFlat(func() {
		opened, registered := int(s.metric("lispms_sessions_opened_total")), int(s.metric("lispms_map_registers_total", "session"))
		cut := time.Now()
		if status := s.post("sessions/clear?all=true"); status != http.StatusOK {
			t.Fatalf("clearing the sessions: status %d", status)
		}
		healthy.session.wantClosed()
		healthy.session.connect()
		healthy.until(s.reaches(opened+etrs+1, "lispms_sessions_opened_total"))
		healthy.until(s.reaches(registered+etrs*hostsEach, "lispms_map_registers_total", "session"))
		healthy.until(s.equals(etrs+1, "sessions"))
		t.Logf("%d ETRs were back in %s: %s", etrs, time.Since(cut).Round(time.Millisecond), s.footprint())
	})
	if err := s.equals(etrs*hostsEach+2, "prefixes")(); err != nil {
		t.Error(err)
	}
	if lost := s.metric("lispms_changes_total", "expired") + s.metric("lispms_changes_total", "withdrawn"); lost > 0 {
		t.Errorf("%v hosts were lost on the way", lost)
	}
	s.wantSmallLog(120, began)
}

// countRemovals reads the session from now on, and counts its notifications with
// TTL 0. Like a router, it is slower than the server: at most 100,000 a second.
func (r *router) countRemovals() *atomic.Int64 {
	removals, stream := new(atomic.Int64), bufio.NewReaderSize(r.tcp, 1<<16)
	_ = r.tcp.SetReadDeadline(time.Time{})
	go func() {
		var frame wire.Frame
		var m wire.MappingNotification
		for b := make([]byte, 1<<16); ; {
			header, err := stream.Peek(4)
			if err != nil {
				return
			}
			n, _ := io.ReadFull(stream, b[:int(header[2])<<8|int(header[3])])
			if _, err := frame.Parse(b[:n]); err == nil && frame.Type == wire.FrameMappingNotification && m.Parse(frame.Data) == nil && m.Record.TTL == 0 {
				if removals.Add(1)%1000 == 0 {
					time.Sleep(10 * time.Millisecond)
				}
			}
		}
	}()
	return removals
}

func TestNeighboursRegistrationsAllExpireAtOnce(t *testing.T) {
	sideBySide(t)
	hosts := sized(30_000, 1_000_000)
	s, began := serve(t, "timers: {registration: 1s}").capped(sized(128, 768)*mebibyte), time.Now()
	healthy, border := s.bystander(), s.subscribe(allHosts)
	cached := func(want int) func() error {
		return func() error {
			if got := border.Len(); got != want {
				return fmt.Errorf("the subscriber has %d prefixes, want %d", got, want)
			}
			return nil
		}
	}
	etr := s.router(1).connect()
	etr.discard()
	frames := etr.registrations(0, hosts)
	healthy.during(func() error { _, err := etr.tcp.Write(frames); return err })
	covering := s.router(2).connect()
	healthy.until(cached(hosts))
	covering.register(allHosts)
	removals := covering.countRemovals()
	healthy.until(cached(hosts + 1))
	loaded := s.footprint()

	etr.tcp.Close()
	due := time.Now().Add(time.Second)
	after := func(what string) { t.Logf("%s after %s", what, time.Since(due).Round(time.Millisecond)) }
	healthy.until(s.reaches(hosts, "lispms_changes_total", "expired"))
	after("all had expired")
	t.Logf("loaded %s; now %s", loaded, s.footprint())
	if closed, dropped := s.metric("lispms_sessions_closed_total", "backlog"), s.metric("lispms_subscriptions_ended_total"); closed+dropped > 0 {
		t.Errorf("%v sessions and %v subscriptions of healthy listeners were ended", closed, dropped)
	}
	healthy.until(cached(1))
	after("the subscriber was current")
	eventually(t, func() error {
		if got := int(removals.Load()); got != hosts {
			return fmt.Errorf("the covering ETR has heard of %d removals, want %d", got, hosts)
		}
		return nil
	})
	s.wantSmallLog(15, began)
}
