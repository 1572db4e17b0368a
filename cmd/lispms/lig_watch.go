package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

// watch is `lispms lig --watch`. It fails if the first subscription does, and
// later rides out any outage.
func watch(cmd *cobra.Command, f *ligFlags, eid wire.EID) error {
	log := newLogger(cmd)
	f.subscriber.Logger = log
	subscriber, err := xtr.NewSubscriber(f.subscriber)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(cmd.Context())
	group.Go(func() error { return subscriber.Run(ctx) })
	group.Go(func() error {
		if err := subscriber.Subscribe(eid); err != nil {
			return err
		}
		if err := subscriber.Wait(ctx, eid); err != nil {
			return err
		}
		log.Info().Stringer("eid", eid).Msg("subscribed")
		for change := range subscriber.Changes(ctx) {
			// The server may answer with a wider prefix, which brings the neighbours.
			if eid.Contains(change.EID) || change.EID.Contains(eid) {
				if err := printChange(cmd.OutOrStdout(), change, f.json); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err := group.Wait(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// changeJSON is a line of `lispms lig --watch --json`.
type changeJSON struct {
	Event string `json:"event"`
	xtr.Change
}

func printChange(w io.Writer, c xtr.Change, asJSON bool) error {
	event, text := describeChange(c)
	if asJSON {
		return writeJSON(w, changeJSON{event, c})
	}
	_, err := fmt.Fprintf(w, "%s  %s  %s\n", c.Time.Format("2006-01-02 15:04:05.000"), c.EID, text)
	return err
}

func describeChange(c xtr.Change) (event, text string) {
	before, after := locatorsOf(c.Before), locatorsOf(c.After)
	at := strings.Join(after, ", ")
	switch {
	case c.After == nil:
		return "removed", "removed"
	case len(after) == 0:
		return "negative", "no locators: " + c.After.Action
	case len(before) == 0:
		return "added", "at " + at
	case slices.ContainsFunc(after, func(l string) bool { return slices.Contains(before, l) }):
		return "changed", "changed, at " + at
	}
	return "moved", fmt.Sprintf("moved from %s to %s", strings.Join(before, ", "), at)
}

func locatorsOf(m *xtr.Mapping) (addresses []string) {
	if m != nil {
		for _, l := range m.Locators {
			addresses = append(addresses, l.Address)
		}
	}
	return addresses
}
