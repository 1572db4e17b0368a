package main

import (
	"bufio"
	"context"
	"io"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
)

func TestBorderAnnouncesAndWithdraws(t *testing.T) {
	config := server.Config{
		Listen: server.Listen{UDP: []string{"127.0.0.1:0"}},
		Sites: []server.Site{{
			Name: "campus", Keys: []server.Key{{Secret: "site"}},
			Prefixes: []server.SitePrefix{{Prefix: wire.MustParseEID("10.0.0.0/16")}},
		}},
		Static: []server.StaticMapping{{
			Prefix:   wire.MustParseEID("10.1.0.0/16"),
			Locators: []server.StaticLocator{{Address: netip.MustParseAddr("192.0.2.1"), Priority: 1}},
		}},
		PubSub: server.PubSub{Key: server.Key{Secret: "pub5ub"}},
	}
	s, err := server.New(config)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.Run(ctx) })
	select {
	case <-s.Ready():
	case <-ctx.Done():
		t.Fatal(group.Wait())
	}
	output, routes := io.Pipe()
	group.Go(func() error {
		defer routes.Close()
		return run(ctx, routes, s.Addrs().UDP[0].String(), "pub5ub", []string{"0.0.0.0/0"})
	})

	lines := bufio.NewScanner(output)
	if lines.Scan(); lines.Text() != "announce route 10.1.0.0/16 next-hop self" {
		t.Errorf("first: %q", lines.Text())
	}
	config.Static = nil
	if err := s.Reload(config); err != nil {
		t.Error(err)
	}
	if lines.Scan(); lines.Text() != "withdraw route 10.1.0.0/16 next-hop self" {
		t.Errorf("second: %q", lines.Text())
	}
	cancel()
	if err := group.Wait(); err != nil {
		t.Error(err)
	}
}
