package main

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/lispms/lispms/internal/bench"
	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

// benchFlags holds the flags of a scenario. Those that need no parsing go
// straight into options.
type benchFlags struct {
	options bench.Options

	server, source, algorithm string
	keyFile, pubSubKeyFile    string
	html                      string
	json                      bool
}

// declare gives a scenario the flags that have an effect on it.
func (f *benchFlags) declare(cmd *cobra.Command) {
	o := &f.options
	cmd.Flags().SortFlags = false
	in := func(scenarios string) *pflag.FlagSet {
		if slices.Contains(strings.Fields(scenarios), cmd.Name()) {
			return cmd.Flags()
		}
		return pflag.NewFlagSet("", pflag.ContinueOnError)
	}
	const foreign = "register resolve roam fanout idle"
	every, fabric, remote := cmd.Flags(), in(foreign+" etr all"), in(foreign)
	fabric.IntVar(&o.ETRs, "etrs", o.ETRs, "the number `N` of ETRs")
	fabric.IntVar(&o.Hosts, "hosts", o.Hosts, "the number `N` of hosts of each ETR")
	every.TextVar(&o.Prefix, "prefix", o.Prefix, "the IP `PREFIX` that the hosts are scattered over, with an optional [instance]")
	every.Uint64Var(&o.Seed, "seed", o.Seed, "the `NUMBER` that decides the hosts and the requests")
	in(foreign+" etr").StringVar(&o.Transport, "transport", o.Transport, "the ETRs' `KIND`: udp, tcp, quic, sctp or mixed")
	remote.IntVar(&o.Records, "records", 0, "`N` records in a UDP Map-Register (default as many as fit 1400 bytes)")
	every.IntVar(&o.Window, "window", o.Window, "the most UDP messages in flight, `N`")
	in("resolve roam fanout echo all").IntVar(&o.Rate, "rate", o.Rate, "`N` requests or moves a second while latency is timed")
	in("resolve roam fanout idle echo all").DurationVar(&o.Duration, "duration", o.Duration, "length of each timed phase")
	every.DurationVar(&o.Timeout, "timeout", o.Timeout, "time after which an answer is missing")
	in("roam fanout").IntVar(&o.Subscribers, "subscribers", o.Subscribers, "the number `N` of subscribers")
	in("resolve").BoolVar(&o.Storm, "storm", o.Storm, "also resolve during a cold start of as many hosts again")
	in("all").IntVar(&o.Sessions, "sessions", o.Sessions, "the number `N` of idle sessions")
	in("all").IntVar(&o.Scale, "scale", o.Scale, "the large table has `N` times the hosts; 1 leaves it out")
	fabric.StringVar(&f.algorithm, "algorithm", o.Algorithm.String(), "the `MAC`: hmac-sha-1, hmac-sha-256 or hmac-sha-256-hkdf, or 1 to 3")
	every.IntVar(&o.ServerCores, "server-cores", o.ServerCores, "`N` cores for the server")
	fabric.BoolVar(&o.State, "state", false, "have the server keep its state, in a temporary folder")
	fabric.StringVar(&o.ProfileDir, "profile", "", "write the server's CPU profile of each phase into `DIR`")
	remote.StringVar(&f.server, "server", "", "drive the Map-Server at `ADDR` instead of starting one")
	remote.IntVar(&o.ServerPID, "server-pid", 0, "its `PID` on this host, to report its CPU time and memory")
	remote.StringVar(&o.Secret, "key", "", "its site's `SECRET`")
	remote.StringVar(&f.keyFile, "key-file", "", "a `FILE` that holds that secret")
	remote.Uint8Var(&o.KeyID, "key-id", 0, "the `ID` of the keys")
	in("roam fanout").StringVar(&f.pubSubKeyFile, "pubsub-key-file", "", "a `FILE` that holds its PubSub secret (default the site's)")
	remote.StringVar(&f.source, "source", "", "the local `ADDR` to send from; with a port, the ETRs' UDP port")
	remote.Uint16Var(&o.QUICPort, "quic-port", o.QUICPort, "its `PORT` for QUIC")
	remote.StringSliceVar(&o.QUICTrust.Fingerprints, "quic-fingerprint", nil, "`SHA256` of its certificate")
	remote.BoolVar(&o.QUICTrust.Insecure, "quic-insecure", false, "accept any certificate")
	every.BoolVar(&f.json, "json", false, "print the report as JSON")
	every.StringVar(&f.html, "html", "", "also write the report, with plots, to `FILE`")
	if remote == every {
		cmd.MarkFlagsMutuallyExclusive("key", "key-file")
	}
}

func (f *benchFlags) readKeys() (err error) {
	if f.keyFile != "" {
		f.options.Secret, err = textfile.ReadSecret(f.keyFile)
	}
	if f.pubSubKeyFile != "" && err == nil {
		f.options.PubSubSecret, err = textfile.ReadSecret(f.pubSubKeyFile)
	}
	return err
}

// parse completes options from the flags' text, and checks them.
func (f *benchFlags) parse(scenario bench.Scenario) (err error) {
	o := &f.options
	if f.server != "" {
		if o.Server, err = xtr.ParseServer(f.server); err != nil {
			return err
		}
	}
	if addr, err := netip.ParseAddr(f.source); err == nil {
		o.Source = netip.AddrPortFrom(addr, 0)
	} else if o.Source, err = netip.ParseAddrPort(f.source); err != nil && f.source != "" {
		return fmt.Errorf("--source %q: want an IP address, with or without a port", f.source)
	}
	for o.Algorithm = wire.HMACSHA1; o.Algorithm <= wire.HMACSHA256HKDF; o.Algorithm++ {
		if strings.EqualFold(f.algorithm, o.Algorithm.String()) || f.algorithm == strconv.Itoa(int(o.Algorithm)) {
			return scenario.Check(*o)
		}
	}
	return fmt.Errorf("--algorithm %q: want hmac-sha-1, hmac-sha-256 or hmac-sha-256-hkdf, or 1 to 3", f.algorithm)
}
