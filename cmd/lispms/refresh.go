package main

import (
	"net/http"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/admin"
)

func newRefreshCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "refresh",
		Short: "Ask ETRs that have a session to register again",
		Long: `Refresh sends a Registration Refresh on every session, or on those of --etr or
--session. It asks for everything, unless a flag narrows it to one scope:

  --instance            an instance
  --family              an address family of --instance
  --prefix              all that a prefix covers
  --eid                 one prefix
  --rejected            what the server has rejected`,
		Example: `  lispms refresh --etr 192.0.2.7
  lispms refresh --instance 4099 --family ipv6
  lispms refresh --prefix 10.1.0.0/16
  lispms refresh --rejected`,
	}
	addFilters(cmd, "etr", "session", "instance", "prefix", "eid")
	cmd.Flags().String("family", "", "only this `FAMILY`: ipv4, ipv6, mac or name")
	cmd.Flags().Bool("rejected", false, "only the prefixes that were rejected")
	passOn(cmd, "family", "rejected")
	return withAdmin(cmd, func(call *adminCall) error {
		return printAnswer(call, http.MethodPost, "refresh", func(r admin.Refreshed) error {
			return call.say("Sent a Refresh on %s.", admin.Count(r.Sessions, "session"))
		})
	})
}
