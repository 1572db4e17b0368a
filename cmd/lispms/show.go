package main

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/admin"
)

func newShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show",
		Short: "List a running server's sessions, sites, hosts, subscribers, history or cluster",
		Example: `  lispms show sessions
  lispms show registrations --site campus --instance 4099
  lispms show history --follow --kind moved`,
	}
	cmd.AddCommand(
		newShowSessionsCommand(),
		newShowSitesCommand(),
		newShowRegistrationsCommand(),
		newShowSubscriptionsCommand(),
		newShowRefusalsCommand(),
		newShowHistoryCommand(),
		newShowClusterCommand(),
	)
	return cmd
}

func newShowSessionsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sessions",
		Short: "List the ETRs' sessions, and why recent ones closed",
		Example: `  lispms show sessions
  lispms show sessions --closed --etr 192.0.2.7`,
	}
	addFilters(cmd, "etr")
	closed := cmd.Flags().Bool("closed", false, "list the sessions that have ended instead")
	return withAdmin(cmd, func(call *adminCall) error {
		if *closed {
			call.parameters.Set("state", "closed")
			return printListing(call, "sessions", 0, closedSessionColumns())
		}
		if err := printListing(call, "sessions", 0, sessionColumns()); err != nil || call.json {
			return err
		}
		return printRecentlyClosed(call)
	})
}

const recentlyClosed = 10

func printRecentlyClosed(call *adminCall) error {
	call.parameters.Set("state", "closed")
	all, err := collect[admin.Session](call, "sessions", 0)
	slices.SortFunc(all.Items, func(a, b admin.Session) int { return b.Closed.Compare(a.Closed) })
	if err != nil {
		return err
	}
	return closedSessionColumns().printSection(call.out, "Recently closed", all.Items[:min(len(all.Items), recentlyClosed)])
}

func newShowSitesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "sites",
		Short:   "List the sites, with their counts of prefixes and of refusals by cause",
		Example: `  lispms show sites`,
	}
	addFilters(cmd, "site")
	return withAdmin(cmd, func(call *adminCall) error { return printListing(call, "sites", 0, siteColumns()) })
}

func newShowRegistrationsCommand() *cobra.Command {
	return listCommand(&cobra.Command{
		Use:   "registrations",
		Short: "List the registered prefixes, where they are and who registered them",
		Example: `  lispms show registrations
  lispms show registrations --instance 4099 --prefix 10.1.0.0/16
  lispms show registrations --etr 192.0.2.7 --json`,
	}, registrationColumns(), "eid", "prefix", "instance", "site", "etr")
}

func newShowSubscriptionsCommand() *cobra.Command {
	return listCommand(&cobra.Command{
		Use:   "subscriptions",
		Short: "List who is subscribed to what, and how far behind",
		Example: `  lispms show subscriptions
  lispms show subscriptions --etr 192.0.2.9`,
	}, subscriptionColumns(), "prefix", "instance", "etr")
}

func newShowRefusalsCommand() *cobra.Command {
	return listCommand(&cobra.Command{
		Use:   "refusals",
		Short: "List the registrations and connections that were recently refused, and why",
		Example: `  lispms show refusals
  lispms show refusals --site campus`,
	}, refusalColumns(), "eid", "prefix", "instance", "site", "etr")
}

// listCommand makes cmd print the listing that has its name.
func listCommand[T any](cmd *cobra.Command, shown columns[T], filters ...string) *cobra.Command {
	addFilters(cmd, filters...)
	limit := cmd.Flags().Uint("limit", 0, "print at most `N`; all by default")
	return withAdmin(cmd, func(call *adminCall) error { return printListing(call, cmd.Name(), int(*limit), shown) })
}

// printListing prints page by page, so that any size takes little memory.
func printListing[T any](call *adminCall, name string, limit int, shown columns[T]) error {
	var last admin.Listing[T]
	printed := 0
	err := admin.Pages(call.ctx, call.client, name, call.parameters, limit, func(page admin.Listing[T]) (err error) {
		if call.json {
			err = writeItems(call, page.Items, printed)
		} else {
			err = shown.print(call.out, page.Items)
		}
		last, printed = page, printed+len(page.Items)
		return err
	})
	switch {
	case err != nil:
	case call.json:
		if printed == 0 {
			fmt.Fprint(call.out, openItems)
		}
		_, err = fmt.Fprintf(call.out, `],"total":%d,"next":%q}`+"\n", last.Total, last.Next)
	case last.Next != "":
		fmt.Fprintf(call.notes, "%d of %d shown.\n", printed, last.Total)
	}
	return err
}

const openItems = `{"items":[`

// writeItems continues a JSON listing that has some items already.
func writeItems[T any](call *adminCall, items []T, already int) error {
	var text bytes.Buffer
	for i, item := range items {
		if already+i == 0 {
			text.WriteString(openItems)
		} else {
			text.WriteByte(',')
		}
		if err := writeJSON(&text, item); err != nil {
			return err
		}
		text.Truncate(text.Len() - len("\n"))
	}
	_, err := text.WriteTo(call.out)
	return err
}

// collect joins the pages of a listing that is known to be bounded.
func collect[T any](call *adminCall, name string, limit int) (admin.Listing[T], error) {
	all := admin.Listing[T]{Items: []T{}}
	err := admin.Pages(call.ctx, call.client, name, call.parameters, limit, func(page admin.Listing[T]) error {
		all = admin.Listing[T]{Items: append(all.Items, page.Items...), Total: page.Total, Next: page.Next}
		return nil
	})
	return all, err
}
