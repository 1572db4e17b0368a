package main

import (
	"errors"
	"net/http"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/admin"
)

func newExplainCommand() *cobra.Command {
	return withAdmin(&cobra.Command{
		Use:   "explain EID|ADDRESS|XTR-ID",
		Short: "Say what a running server knows of a host or a router, and why",
		Long: `Explain says in plain words where an EID is and was, which site it belongs to,
who registered it and who wins, who is subscribed, and why it was or would be
refused. For a router's address or xTR-ID it gives the sessions, and the causes
of recent refusals. An address is looked up as both.`,
		Example: `  lispms explain 10.1.0.7
  lispms explain '[8188]00:11:22:33:44:55'
  lispms explain 192.0.2.7`,
		Args: cobra.ExactArgs(1),
	}, func(call *adminCall) error {
		call.parameters.Set("q", call.args[0])
		return printAnswer(call, http.MethodGet, "explain", func(e admin.Explanation) error {
			for _, line := range e.Summary {
				if err := call.say("%s", line); err != nil {
					return err
				}
			}
			slices.Reverse(e.History)
			return errors.Join(
				subscriptionColumns().printSection(call.out, "Subscriptions", e.Subscriptions),
				refusalColumns().printSection(call.out, "Recent refusals", e.Refusals),
				eventColumns().printSection(call.out, "History", e.History),
			)
		})
	})
}
