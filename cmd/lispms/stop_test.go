package main

import (
	"context"
	"io"
	"net/netip"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/xtr"
)

func TestAStoppedETRIgnoresItsInputQuietly(t *testing.T) {
	loopback := netip.MustParseAddr("127.0.0.1")
	flags := &etrFlags{config: xtr.ETRConfig{
		Servers: []netip.AddrPort{netip.AddrPortFrom(loopback, 1)}, Key: xtr.Key{Secret: "k"}, RLOCs: []xtr.RLOC{{Addr: loopback}},
	}}
	etr, err := xtr.NewETR(flags.config)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := etr.Run(ctx); err != nil {
		t.Fatal(err)
	}
	var log strings.Builder
	(&etrDatabase{etr: etr, flags: flags}).obey(ctx, strings.NewReader("add 10.0.0.1\n"), zerolog.New(&log))
	if log.Len() > 0 {
		t.Error(&log)
	}
}

func TestADemoStoppedAtOnceExitsQuietly(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var stderr strings.Builder
	if status := run(ctx, []string{"demo", "--log-level", "error"}, nil, io.Discard, &stderr); status != 0 || stderr.Len() > 0 {
		t.Errorf("status %d, %q", status, &stderr)
	}
}
