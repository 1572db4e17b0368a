package integration

import (
	"strings"
	"testing"

	"github.com/lispms/lispms/wire"
)

// operate runs a command against the server's HTTP interface.
func (s *mapServer) operate(args ...string) string {
	s.t.Helper()
	return succeed(s.t, append(args, "--admin", s.admin.String())...)
}

const fussySites = `
sites:
  - name: campus
    keys: [{id: 0, secret: ` + siteSecret + `}]
    prefixes: [{prefix: 10.0.0.0/8, more-specifics: true}, {prefix: 172.16.0.0/12}, {prefix: any-name}]
    allowed-locators: [192.0.2.0/28]`

func TestExplainNamesEachCauseOfARefusal(t *testing.T) {
	t.Parallel()
	s := serve(t, fussySites)
	r := s.router(1)
	r.dial()
	r.wantClosed()
	r.registerUDP(r.mapRegister(1440, "10.1.0.1"))
	r.dial()
	r.wantClosed()
	wantContains(t, s.operate("explain", "127.0.0.1"), "without UDP authentication", "without the r bit")

	r.connect()
	for eid, c := range map[string]struct {
		spoil func(*wire.MapRegister)
		want  string
	}{
		"10.1.0.2":    {func(*wire.MapRegister) { r.key = wire.NewKey([]byte("guess")) }, "wrong key:"},
		"10.1.0.3":    {func(m *wire.MapRegister) { m.Auth.KeyID = 9 }, "wrong key ID"},
		"10.1.0.4":    {func(m *wire.MapRegister) { m.Records[0].Locators[11] = 99 }, "allowed-locators: 192.0.2.99"},
		"11.0.0.1":    {func(*wire.MapRegister) {}, "outside every site"},
		"[7]10.1.0.5": {func(*wire.MapRegister) {}, "another instance"},
		"172.16.0.1":  {func(*wire.MapRegister) {}, "more-specifics"},
	} {
		m := r.mapRegister(1440, eid)
		r.key = wire.NewKey([]byte(siteSecret))
		c.spoil(m)
		r.write(r.registration(m))
		r.wantFrame(wire.FrameRejection)
		wantContains(t, s.operate("explain", eid), "Refused", c.want)
	}
	wantContains(t, s.operate("show", "sites"), "wrong_key 1", "more_specific 1")
}

func TestShowClearAndRefresh(t *testing.T) {
	t.Parallel()
	s := serve(t, fussySites)
	follower := start(t, "show", "history", "--follow", "--admin", s.admin.String())
	a, b := s.router(1).connect(), s.router(2)
	a.register("10.1.0.7")
	a.register("name:\x1b[2J")
	b.registerUDP(b.mapRegister(1440, "10.1.0.7"))
	a.wantFrame(wire.FrameMappingNotification)
	follower.waitFor("moved", "10.1.0.7/32", "192.0.2.1", "192.0.2.2")
	start(t, "lig", "10.0.0.0/8", "--server", s.udp.String(), "--watch", "--key", pubsubSecret).waitFor("at 192.0.2.2")

	everything := s.operate("show", "registrations") + s.operate("show", "sessions") + s.operate("show", "subscriptions") +
		s.operate("show", "sites", "--json") + s.operate("explain", "10.1.0.7") + s.get("/metrics") + s.stderr.String()
	wantContains(t, everything, `name:"\x1b[2J"`, a.identity.XTRID.String(), "10.0.0.0/8", "is at 192.0.2.2", "wins")
	for _, hidden := range []string{"\x1b", siteSecret, pubsubSecret} {
		if strings.Contains(everything, hidden) {
			t.Errorf("%q is printed", hidden)
		}
	}
	if filtered := s.operate("show", "registrations", "--prefix", "10.1.0.0/16"); strings.Contains(filtered, "name:") || !strings.Contains(filtered, "10.1.0.7") {
		t.Errorf("the filter gives:\n%s", filtered)
	}

	s.operate("refresh", "--prefix", "10.1.0.0/16")
	if got := a.wantFrame(wire.FrameRefresh); got[0] != byte(wire.ScopeCovered) {
		t.Errorf("got Refresh %x", got)
	}
	s.operate("clear", "registration", "10.1.0.7")
	a.wantFrame(wire.FrameRejection)
	b.waitForMapping("10.1.0.7", "negative")
	s.operate("clear", "session", a.identity.XTRID.String())
	a.wantClosed()
	s.waitForTotal("sessions", 0)
	wantContains(t, s.operate("show", "sessions"), "cleared by an operator")
}

func TestRT6_3_ReloadAppliesWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	site := func(prefixes string) string {
		return "sites: [{name: campus, keys: [{id: 0, secret: " + siteSecret + "}], prefixes: [" + prefixes + "]}]"
	}
	const ten, eleven = "{prefix: 10.0.0.0/8, more-specifics: true}", "{prefix: 11.0.0.0/8, more-specifics: true}"
	s := serve(t, site(ten))
	etr, bystander := s.etr("192.0.2.1", "10.1.0.7", "11.0.0.1"), s.router(2).connect()
	bystander.register("10.1.0.8")
	etr.waitFor(`"event":"rejected"`, `"reason":1`)

	s.reload(site(ten+","+eleven) + "\ntimer: {}")
	s.waitFor("reload refused", "lispms.yaml:2")
	writeFile(t, s.config, withDefaults(site(ten+","+eleven)+"\ntimers: {dead-peer: 7s}"))
	if _, stderr, status := run(t, "reload", "--admin", s.admin.String()); status != 1 || !strings.Contains(stderr, "timers.dead-peer needs a restart") {
		t.Errorf("exit status %d: %s", status, stderr)
	}
	if got := bystander.resolve("11.0.0.1"); got != "11.0.0.0/8 negative" {
		t.Errorf("a refused reload led to %s", got)
	}

	writeFile(t, s.config, withDefaults(site(ten+","+eleven)))
	s.operate("reload")
	bystander.waitForMapping("11.0.0.1", "192.0.2.1")
	watcher := start(t, "lig", "11.0.0.1", "--server", s.udp.String(), "--watch", "--key", pubsubSecret)
	watcher.waitFor("at 192.0.2.1")
	s.reload(site(ten))
	watcher.waitFor("removed")
	etr.waitForCount(2, `"event":"rejected"`, `"reason":1`)
	bystander.register("10.1.0.9") // Its next frame is this Ack: it has noticed nothing.
}
