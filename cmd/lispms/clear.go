package main

import (
	"net/http"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/admin"
)

func newClearCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "clear",
		Short: "Close a session or remove a registration",
		Example: `  lispms clear session 192.0.2.7
  lispms clear registration 10.1.0.7`,
	}
	cmd.AddCommand(newClearSessionCommand(), newClearRegistrationCommand())
	return cmd
}

func newClearSessionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "session ADDRESS|XTR-ID|ID",
		Aliases: []string{"sessions"},
		Short:   "Close a router's sessions",
		Long: `Clear session closes the sessions of a router, or the one with an ID from
"show sessions". Its registrations stay for timers.registration, within which
the ETR normally connects again.`,
		Example: `  lispms clear session 192.0.2.7
  lispms clear session 12
  lispms clear session --all`,
	}
	return clearCommand(cmd, "session", func(arg string) string {
		if _, err := strconv.ParseUint(arg, 10, 64); err == nil && len(arg) < 32 {
			return "session"
		}
		return "etr"
	})
}

func newClearRegistrationCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "registration [EID]",
		Aliases: []string{"registrations"},
		Short:   "Remove the registrations of an EID, or those that filters select",
		Long: `Clear registration removes registrations, and tells the subscribers. An ETR
with a session gets a Rejection, and registers the prefix again after
"lispms refresh". An ETR on UDP does so with its next Map-Register. Static
mappings stay, and so does what was registered with another node of a cluster.`,
		Example: `  lispms clear registration 10.1.0.7
  lispms clear registration 10.1.0.7 --etr 192.0.2.7
  lispms clear registration --site campus --instance 4099`,
	}
	addFilters(cmd, "prefix", "instance", "site", "etr")
	return clearCommand(cmd, "registration", func(string) string { return "eid" })
}

// clearCommand completes cmd. parameter says what its argument is.
func clearCommand(cmd *cobra.Command, noun string, parameter func(arg string) string) *cobra.Command {
	cmd.Args = cobra.MaximumNArgs(1)
	cmd.Flags().Bool("all", false, "clear every "+noun)
	passOn(cmd, "all")
	return withAdmin(cmd, func(call *adminCall) error {
		for _, arg := range call.args {
			call.parameters.Set(parameter(arg), arg)
		}
		if len(call.parameters) == 0 {
			return usageErrorf("say which %s to clear, or give --all", noun)
		}
		return printAnswer(call, http.MethodPost, noun+"s/clear", func(c admin.Cleared) error {
			return call.say("Cleared %s.", admin.Count(c.Cleared, noun))
		})
	})
}
