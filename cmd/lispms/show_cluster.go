package main

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/cluster"
)

func newShowClusterCommand() *cobra.Command {
	return withAdmin(&cobra.Command{
		Use:     "cluster",
		Short:   "Show how this node stands with etcd, and list the other nodes",
		Example: `  lispms show cluster`,
	}, func(call *adminCall) error {
		return printAnswer(call, http.MethodGet, "cluster", func(s cluster.Status) error { return printCluster(call, &s) })
	})
}

func printCluster(call *adminCall, s *cluster.Status) error {
	if s.State == cluster.Single {
		return call.say("This server is not in a cluster: cluster.etcd is unset.")
	}
	seconds := func(s float64) string { return cmp.Or(secondsCell(s), "0s") }
	clock := func(t time.Time) string { return t.Local().Format(time.DateTime) }
	t := newTable(call.out)
	t.row("Node", s.Node)
	t.row("State", fmt.Sprintf("%s since %s", s.State, clock(s.Since)))
	if s.Reason != "" {
		t.row("Reason", s.Reason)
	}
	if s.Etcd != "" {
		t.row("etcd", fmt.Sprintf("%s, revision %d, round trip %s", s.Etcd, s.Revision, seconds(s.RoundTrip)))
		t.row("Last in step", seconds(s.ReadLag)+" ago")
	}
	pending := strconv.Itoa(s.Pending)
	if s.Overflowed {
		pending = "more than " + pending
	}
	if s.Pending > 0 {
		pending += ", the oldest for " + seconds(s.WriteLag)
	}
	t.row("Unwritten", pending)
	if err := t.flush(); err != nil || len(s.Members) == 0 {
		return err
	}
	fmt.Fprintln(call.out)
	t = newTable(call.out, "NODE", "STATE", "SINCE", "REGISTRATIONS", "SITES")
	for _, m := range s.Members {
		state, sites := "up", "same"
		if !m.Up {
			state, sites = "down", ""
		} else if m.SitesDiffer {
			sites = "differ"
		}
		t.row(m.Name, state, clock(m.Since), strconv.Itoa(m.Registrations), sites)
	}
	return t.flush()
}
