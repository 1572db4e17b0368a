package server_test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func loopbackConfig(t *testing.T) server.Config {
	anyPort := []string{"127.0.0.1:0"}
	return server.Config{
		Listen: server.Listen{UDP: anyPort, TCP: anyPort, QUIC: anyPort},
		Admin:  server.Admin{Listen: anyPort[0]},
		State:  server.State{Dir: t.TempDir()},
		Sites: []server.Site{{
			Name: "campus", Keys: []server.Key{{Secret: "s3cret"}},
			Prefixes: []server.SitePrefix{{Prefix: wire.MustParseEID("[8188]any-mac")}},
		}},
	}
}

// run returns a ready server, and a function that stops it and waits.
func run(t *testing.T, config server.Config) (*server.Server, func()) {
	t.Helper()
	s, err := server.New(config)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- s.Run(ctx) }()
	select {
	case <-s.Ready():
	case err := <-ended:
		t.Fatal(err)
	}
	return s, func() {
		if cancel(); <-ended != nil {
			t.Error("Run failed")
		}
	}
}

func TestAnEmbeddedServerStopsWithSessionsOpenAndFreesItsPorts(t *testing.T) {
	config := loopbackConfig(t)
	s, stop := run(t, config)
	addrs, events := s.Addrs(), make(chan xtr.ETREventKind, 100)
	etr, err := xtr.NewETR(xtr.ETRConfig{
		Servers: addrs.UDP, Key: xtr.Key{Secret: "s3cret"}, RLOCs: []xtr.RLOC{{Addr: addrs.UDP[0].Addr()}},
		OnEvent: func(e xtr.ETREvent) { events <- e.Kind },
	})
	if err != nil || etr.Add(wire.MustParseEID("[8188]00:11:22:33:44:55")) != nil {
		t.Fatal(err)
	}
	go func() { _ = etr.Run(t.Context()) }()
	await := func(want xtr.ETREventKind) {
		for {
			select {
			case got := <-events:
				if got == want {
					return
				}
			case <-time.After(time.Minute):
				t.Fatalf("no %s", want)
			}
		}
	}
	await(xtr.ETRSessionUp)
	stop()
	await(xtr.ETRSessionDown)
	if s.Run(t.Context()) == nil {
		t.Error("it ran twice")
	}

	config.Listen = server.Listen{UDP: []string{addrs.UDP[0].String()}, TCP: []string{addrs.TCP[0].String()}, QUIC: []string{addrs.QUIC[0].String()}}
	config.Admin.Listen = addrs.Admin.String()
	s, stop = run(t, config)
	defer stop()
	if got := s.Addrs(); fmt.Sprint(got) != fmt.Sprint(addrs) {
		t.Errorf("came back as %v, want %v", got, addrs)
	}
	await(xtr.ETRSessionUp)
}

func TestAFailedStartLeavesNothingOpen(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	config := loopbackConfig(t)
	config.Admin.Listen = taken.Addr().String()
	s, _ := server.New(config)
	if err := s.Run(t.Context()); err == nil || s.Addrs().UDP != nil || s.Reload(config) == nil {
		t.Fatalf("Run gave %v", err)
	}
	config.Admin.Listen = ""
	_, stop := run(t, config)
	stop()
}

func TestReloadRefusesByName(t *testing.T) {
	config := loopbackConfig(t)
	s, stop := run(t, config)
	defer stop()
	for want, change := range map[string]func(*server.Config){
		"listen.tcp":       func(c *server.Config) { c.Listen.TCP = nil },
		"admin.token":      func(c *server.Config) { c.Admin.Token = "t0ken" },
		"state.dir":        func(c *server.Config) { c.State.Dir = "" },
		"tcp.mss":          func(c *server.Config) { c.TCP.MSS = 1200 },
		"limits.history":   func(c *server.Config) { c.Limits.History = 1 << 20 },
		"sites":            func(c *server.Config) { c.Sites = nil },
		"quic.certificate": func(c *server.Config) { c.QUIC = server.QUIC{Certificate: "missing", Key: "missing"} },
	} {
		changed := config
		change(&changed)
		if err := s.Reload(changed); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", want, err)
		}
	}
	if err := s.Reload(config); err != nil {
		t.Error(err)
	}
}

func TestReloadAfterRunFails(t *testing.T) {
	config := loopbackConfig(t)
	s, stop := run(t, config)
	stop()
	if err := s.Reload(config); err == nil || !strings.Contains(err.Error(), "has stopped") {
		t.Errorf("got %v", err)
	}
}
