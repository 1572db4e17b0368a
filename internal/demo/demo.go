// Package demo runs a small real fabric on loopback, and tells what happens in it.
package demo

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

// Step is one thing that has happened.
type Step struct {
	Seconds float64  `json:"seconds"` // since the start
	Event   string   `json:"event"`
	EID     wire.EID `json:"eid,omitzero"`
	Text    string   `json:"text"`
}

const (
	moveEvery = time.Second
	// patience is how long any step may take before the demo fails.
	patience = 30 * time.Second
)

type demo struct {
	fabric
	began  time.Time
	report func(Step)
}

// Run moves hosts for duration, or if that is zero until ctx ends.
func Run(ctx context.Context, duration time.Duration, log zerolog.Logger, report func(Step)) error {
	d := &demo{began: time.Now(), report: report}
	// The server outlives the routers, so that they can take their leave.
	serverCtx, stopServer := context.WithCancel(context.WithoutCancel(ctx))
	servers, serverCtx := errgroup.WithContext(serverCtx)
	routerCtx, stopRouters := context.WithCancel(ctx)
	routers, routerCtx := errgroup.WithContext(routerCtx)
	routers.Go(func() error {
		defer stopRouters()
		if err := d.startServer(serverCtx, servers, log); err != nil {
			return err
		}
		if err := d.register(routerCtx, routers, log); err != nil {
			return err
		}
		return d.roam(routerCtx, duration)
	})
	err := routers.Wait()
	stopServer()
	if serverErr := servers.Wait(); serverErr != nil || ctx.Err() != nil {
		return serverErr
	}
	return err
}

func (d *demo) tell(event string, eid wire.EID, text string) {
	d.report(Step{float64(time.Since(d.began).Milliseconds()) / 1000, event, eid, text})
}

func (d *demo) register(ctx context.Context, group *errgroup.Group, log zerolog.Logger) error {
	d.tell("server", wire.EID{}, fmt.Sprintf("Map-Server on %s, status page at http://%s/", d.addrs.UDP[0], d.addrs.Admin))
	if err := d.startEdges(ctx, group); err != nil {
		return err
	}
	for _, e := range d.edges {
		if err := await(ctx, e.name+" to register", func() bool {
			s := e.Status().Servers[0]
			return s.Registered == hostsPerEdge && s.AckWait == 0 && s.Transport == e.transport
		}); err != nil {
			return err
		}
		d.tell("registered", wire.EID{}, fmt.Sprintf("%s registered %d hosts", e, hostsPerEdge))
	}
	if err := d.startBorder(ctx, group, log); err != nil {
		return err
	}
	if err := await(ctx, "the subscriber's first feed", d.borderAgrees); err != nil {
		return err
	}
	d.tell("subscribed", wire.EID{}, fmt.Sprintf("a border subscribed to %s and was sent all %d hosts", sitePrefix, len(d.hosts)))
	return nil
}

func (d *demo) roam(ctx context.Context, duration time.Duration) error {
	ticker := time.NewTicker(moveEvery)
	defer ticker.Stop()
	var end <-chan time.Time
	if duration > 0 {
		end = time.After(duration)
	}
	moves := 0
	for over := false; !over; moves++ {
		h, to := &d.hosts[rand.IntN(len(d.hosts))], d.edges[moves%len(d.edges)]
		if to == h.at {
			to = d.edges[(moves+1)%len(d.edges)]
		}
		if err := d.move(ctx, h, to); err != nil {
			return err
		}
		select {
		case <-ticker.C:
		case <-end:
			over = true
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if !d.borderAgrees() {
		return errors.New("the subscriber has a host in the wrong place")
	}
	d.tell("done", wire.EID{}, fmt.Sprintf("the subscriber has all %d hosts in the right place; moves: %d", len(d.hosts), moves))
	return nil
}

// move has a host show up at another edge, and follows the news of it.
func (d *demo) move(ctx context.Context, h *host, to *edge) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	from, began := h.at, time.Now()
	h.at = to
	if err := to.Add(h.eid); err != nil {
		return err
	}
	var heard time.Duration
	for change := range d.border.Changes(ctx) {
		if h.isAt(change.After) && change.Time.After(began) {
			heard = change.Time.Sub(began)
			break
		}
	}
	select {
	case <-from.told:
		from.Remove(h.eid)
	case <-ctx.Done():
	}
	answer, err := xtr.Resolve(ctx, d.addrs.UDP[0], h.eid, xtr.ResolveOptions{})
	if err != nil || !h.isAt(&answer.Mappings[0]) {
		return errors.Join(fmt.Errorf("the move of %s to %s did not reach everyone", h.eid, to), err)
	}
	d.tell("moved", h.eid, fmt.Sprintf("%s moved from %s to %s: the subscriber heard in %s, and %[2]s was told",
		h.eid, from.name, to.name, heard.Round(time.Microsecond)))
	return nil
}

func await(ctx context.Context, what string, done func() bool) error {
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Millisecond) {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("waited %s for %s", patience, what)
		}
	}
	return nil
}
