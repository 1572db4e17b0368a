// Border redistributes a LISP fabric's prefixes into another routing domain. It
// subscribes to covering prefixes, and prints a command in the text form of
// ExaBGP's API whenever a prefix inside them becomes reachable or stops being so.
// A host that only moves within the fabric changes no route.
//
//	LISP_PUBSUB_KEY=pub5ub go run ./examples/border -server 127.0.0.1 10.0.0.0/8
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

func main() {
	server := flag.String("server", "127.0.0.1", "address of the Map-Server")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, os.Stdout, *server, os.Getenv("LISP_PUBSUB_KEY"), flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "border:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, routes io.Writer, server, secret string, prefixes []string) error {
	if secret == "" || len(prefixes) == 0 {
		return errors.New("usage: LISP_PUBSUB_KEY=SECRET border [-server ADDR] PREFIX [PREFIX ...]")
	}
	addr, err := xtr.ParseServer(server)
	if err != nil {
		return err
	}
	eids := make([]wire.EID, len(prefixes))
	for i, prefix := range prefixes {
		if eids[i], err = wire.ParseEID(prefix); err != nil {
			return err
		}
	}
	subscriber, err := xtr.NewSubscriber(xtr.SubscriberConfig{
		Servers: []netip.AddrPort{addr},
		Key:     xtr.Key{Secret: secret},
		Logger:  zerolog.New(zerolog.ConsoleWriter{Out: os.Stderr, NoColor: true}).Level(zerolog.InfoLevel).With().Timestamp().Logger(),
	})
	if err != nil {
		return err
	}
	if err := subscriber.Subscribe(eids...); err != nil {
		return err
	}

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return subscriber.Run(ctx) })
	group.Go(func() error {
		for change := range subscriber.Changes(ctx) {
			if err := redistribute(routes, change); err != nil {
				return err
			}
		}
		return nil
	})
	return group.Wait()
}

func redistribute(routes io.Writer, change xtr.Change) (err error) {
	prefix, was, is := change.EID.IP(), reachable(change.Before), reachable(change.After)
	switch {
	case !prefix.IsValid() || was == is:
	case is:
		_, err = fmt.Fprintf(routes, "announce route %s next-hop self\n", prefix)
	default:
		_, err = fmt.Fprintf(routes, "withdraw route %s next-hop self\n", prefix)
	}
	return err
}

func reachable(m *xtr.Mapping) bool {
	return m != nil && slices.ContainsFunc(m.Locators, func(l xtr.Locator) bool { return l.Reachable && l.Priority < 255 })
}
