package main

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/admin"
)

func newShowHistoryCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "history",
		Short: "List registrations, moves, withdrawals, expiries and conflicts",
		Long: `History prints the latest changes, the oldest first. The server keeps
limits.history of them, in memory. With --follow it goes on to print each new
one until it is stopped, and says so if it reads too slowly to see them all.`,
		Example: `  lispms show history --eid 10.1.0.7
  lispms show history --follow --kind moved,conflict
  lispms show history --follow --limit 0 --json`,
	}
	addFilters(cmd, "eid", "prefix", "instance", "site", "etr", "kind")
	limit := cmd.Flags().Uint("limit", 100, "print the latest `N`; 0 is all, or with --follow none")
	follow := cmd.Flags().BoolP("follow", "f", false, "go on printing changes as they happen")
	return withAdmin(cmd, func(call *adminCall) error {
		if *follow {
			call.parameters.Set("recent", strconv.FormatUint(uint64(*limit), 10))
			return followHistory(call)
		}
		all, err := collect[admin.Event](call, "history", int(*limit))
		slices.Reverse(all.Items)
		switch {
		case err != nil:
			return err
		case call.json:
			return writeJSON(call.out, all)
		case all.Next != "":
			fmt.Fprintf(call.notes, "The latest %d of %d; --limit 0 prints all.\n", len(all.Items), all.Total)
		}
		return eventColumns().print(call.out, all.Items)
	})
}

func followHistory(call *adminCall) error {
	shown := eventColumns()
	// A stream cannot wait to measure its columns.
	printRow := func(cells []string) error {
		dash := func(i int) string { return cmp.Or(cells[i], "-") }
		return call.say("%-23s  %-10s  %-24s  %-15s  %-15s  %-15s  %s", dash(0), dash(1), dash(2), dash(3), dash(4), dash(5), dash(6))
	}
	headed := false
	return call.client.Follow(call.ctx, call.parameters, func(event admin.Event) error {
		if call.json {
			return writeJSON(call.out, event)
		}
		if !headed {
			headed = true
			if err := printRow(shown.header); err != nil {
				return err
			}
		}
		return printRow(shown.cells(event))
	}, func(gap admin.Gap) {
		fmt.Fprintf(call.notes, "lispms: fell behind, and missed %d changes; a larger limits.history gives more time\n", gap.Missed)
	})
}
