package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

type ligFlags struct {
	server, source, keyFile, algorithm, xtrID string
	watch, json                               bool
	resolve                                   xtr.ResolveOptions
	subscriber                                xtr.SubscriberConfig
}

func newLigCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lig EID --server ADDR [--watch --key SECRET]",
		Short: "Resolve an EID, or watch it move",
		Long: `Lig asks a Map-Resolver where an EID is. With --watch it subscribes, prints each
change of the EID or of anything inside it, and unsubscribes when stopped.

The exit status is 0 for an answer, even a negative one, and 1 for none.`,
		Example: `  lispms lig 10.1.0.7 --server 192.0.2.1
  lispms lig '[4099]2001:db8::7' --server 192.0.2.1 --json
  lispms lig 10.0.0.0/8 --server 192.0.2.1 --watch --key pub5ub`,
		Args: cobra.ExactArgs(1),
	}
	var f ligFlags
	set, s := cmd.Flags(), &f.subscriber
	set.SortFlags = false
	set.StringVar(&f.server, "server", "", "the Map-Resolver's `ADDR`, with a port or else 4342")
	set.StringVar(&f.source, "source", "", "the local `ADDR` to send from")
	set.IntVar(&f.resolve.Tries, "tries", 3, "send the request up to `N` times")
	set.DurationVar(&f.resolve.Timeout, "timeout", time.Second, "wait this long for each try")
	set.BoolVar(&f.watch, "watch", false, "subscribe, and print each change")
	set.StringVar(&s.Key.Secret, "key", "", "the PubSub `SECRET`, or with --lisp-sec the one that wraps one-time keys")
	set.StringVar(&f.keyFile, "key-file", "", "a `FILE` that holds the secret")
	set.Uint8Var(&s.Key.ID, "key-id", 0, "the key's `ID`")
	set.StringVar(&f.algorithm, "algorithm", "", "accept only this `MAC`: hmac-sha-1, hmac-sha-256 or hmac-sha-256-hkdf, or 1 to 3")
	set.BoolVar(&s.LISPSec, "lisp-sec", false, "use LISP-SEC, and accept only signed answers")
	set.StringVar(&f.xtrID, "xtr-id", "", "32 `HEX` digits (default random)")
	set.Uint64Var(&s.SiteID, "site-id", 0, "the Site-ID, a `NUMBER`")
	set.BoolVar(&s.SingleNonce, "single-nonce", false, "match a server that has pubsub.single-nonce")
	set.BoolVar(&f.json, "json", false, "print JSON, with --watch one object a line")
	cobra.CheckErr(cmd.MarkFlagRequired("server"))
	cmd.MarkFlagsMutuallyExclusive("key", "key-file")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return runLig(cmd, &f, args[0]) }
	return cmd
}

func runLig(cmd *cobra.Command, f *ligFlags, eidText string) error {
	eid, err := wire.ParseEID(eidText)
	if err = errors.Join(err, f.parse()); err != nil {
		return exitWith(exitUsage, err)
	}
	if f.keyFile != "" {
		if f.subscriber.Key.Secret, err = textfile.ReadSecret(f.keyFile); err != nil {
			return err
		}
	}
	if f.watch {
		return watch(cmd, f, eid)
	}
	if f.subscriber.LISPSec {
		f.resolve.LISPSec = f.subscriber.Key
	}
	answer, err := xtr.Resolve(cmd.Context(), f.subscriber.Servers[0], eid, f.resolve)
	if err != nil {
		return err
	}
	if f.json {
		return writeJSON(cmd.OutOrStdout(), ligJSON{
			EID: eid, From: answer.From, RoundTrip: milliseconds(answer.RoundTrip), Tries: answer.Tries, Verified: answer.Verified,
			Negative: len(answer.Mappings[0].Locators) == 0, Mappings: answer.Mappings,
		})
	}
	return printResolution(cmd.OutOrStdout(), answer)
}

func (f *ligFlags) parse() error {
	s := &f.subscriber
	server, err := xtr.ParseServer(f.server)
	if err != nil {
		return err
	}
	s.Servers = []netip.AddrPort{server}
	if f.source != "" {
		if s.Source, err = netip.ParseAddr(f.source); err != nil {
			return fmt.Errorf("--source: %w", err)
		}
		f.resolve.Source = s.Source
	}
	if f.xtrID != "" {
		if s.XTRID, err = wire.ParseXTRID(f.xtrID); err != nil {
			return err
		}
	}
	switch {
	case f.resolve.Tries < 1 || f.resolve.Timeout <= 0:
		return errors.New("--tries and --timeout must be more than zero")
	case (f.watch || s.LISPSec) && s.Key.Secret == "" && f.keyFile == "":
		return errors.New("--watch and --lisp-sec need --key or --key-file")
	case f.algorithm != "":
		s.Key.Algorithm, err = parseAlgorithm(f.algorithm)
	}
	return err
}

// ligJSON is what `lispms lig --json` prints.
type ligJSON struct {
	EID       wire.EID       `json:"eid"`
	From      netip.AddrPort `json:"from"`
	RoundTrip float64        `json:"round_trip_ms"`
	Tries     int            `json:"tries"`
	Verified  bool           `json:"verified"`
	Negative  bool           `json:"negative"`
	Mappings  []xtr.Mapping  `json:"mappings"`
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func printResolution(w io.Writer, answer xtr.Resolution) error {
	fmt.Fprintf(w, "Map-Reply from %s, round trip %.2f ms", answer.From, milliseconds(answer.RoundTrip))
	if answer.Tries > 1 {
		fmt.Fprintf(w, ", after %d tries", answer.Tries)
	}
	if answer.Verified {
		fmt.Fprint(w, ", verified by LISP-SEC")
	}
	fmt.Fprintln(w)
	t := newTable(w, "EID", "TTL", "LOCATOR", "STATE", "PRI/WGT")
	for _, m := range answer.Mappings {
		eid, ttl := m.EID.String(), strconv.FormatUint(uint64(m.TTL), 10)+"m"
		if len(m.Locators) == 0 {
			t.row(eid, ttl, "", "negative: "+m.Action, "")
		}
		for _, l := range m.Locators {
			state := "down"
			if l.Reachable {
				state = "up"
			}
			t.row(eid, ttl, l.Address, state, fmt.Sprintf("%d/%d", l.Priority, l.Weight))
		}
	}
	return t.flush()
}
