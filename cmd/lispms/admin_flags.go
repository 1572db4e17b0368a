package main

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/internal/textfile"
)

const tokenVariable = "LISPMS_TOKEN"

// adminCall is one run of a command that talks to a server's admin interface.
type adminCall struct {
	ctx        context.Context
	client     *admin.Client
	args       []string
	parameters url.Values // from the parameter flags that were given
	json       bool
	out, notes io.Writer
}

// parameterFlag marks a flag that is passed on under its own name.
const parameterFlag = "parameter"

// withAdmin gives cmd the flags that reach a server, and makes run its work.
func withAdmin(cmd *cobra.Command, run func(*adminCall) error) *cobra.Command {
	flags := cmd.Flags()
	address := flags.String("admin", "127.0.0.1:4380", "the server's admin interface: `ADDR` or an https URL")
	tokenFile := flags.String("token-file", "", "read the admin token from `FILE` instead of $"+tokenVariable)
	authority := flags.String("admin-ca", "", "use TLS, and trust the PEM certificates in `FILE`")
	asJSON := flags.Bool("json", false, "print JSON")
	if cmd.Args == nil {
		cmd.Args = cobra.NoArgs
	}
	cmd.ValidArgsFunction = cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := newAdminClient(*address, *tokenFile, *authority)
		if err != nil {
			return err
		}
		defer client.Close()
		call := &adminCall{cmd.Context(), client, args, url.Values{}, *asJSON, cmd.OutOrStdout(), cmd.ErrOrStderr()}
		for _, name := range strings.Fields(cmd.Annotations[parameterFlag]) {
			if flag := flags.Lookup(name); flag.Changed {
				call.parameters.Set(name, flag.Value.String())
			}
		}
		return adviseOnAdmin(run(call))
	}
	return cmd
}

// passOn makes flags of cmd parameters of its request. The server checks them.
func passOn(cmd *cobra.Command, names ...string) {
	if cmd.Annotations == nil {
		cmd.Annotations = map[string]string{}
	}
	cmd.Annotations[parameterFlag] += " " + strings.Join(names, " ")
}

// addFilters adds and passes on some of the flags that narrow a request.
func addFilters(cmd *cobra.Command, names ...string) {
	usages := map[string]string{
		"eid":      "only exactly this `EID`",
		"prefix":   "only EIDs inside this `PREFIX`, such as [4099]10.1.0.0/16",
		"instance": "only the instance with this `ID`",
		"site":     "only the site with this `NAME`",
		"etr":      "only the router with this address or xTR-ID (`ROUTER`)",
		"kind":     "only these `KINDS`, with commas: " + strings.Join(admin.Kinds(), ", "),
		"session":  "only the session with this `ID`",
	}
	for _, name := range names {
		cmd.Flags().String(name, "", usages[name])
	}
	passOn(cmd, names...)
}

func newAdminClient(address, tokenFile, authority string) (*admin.Client, error) {
	token, source := os.Getenv(tokenVariable), "$"+tokenVariable
	if tokenFile != "" {
		text, err := textfile.ReadSecret(tokenFile)
		if err != nil {
			return nil, fmt.Errorf("--token-file: %w", err)
		}
		token, source = text, tokenFile
	}
	if token = strings.TrimSpace(token); strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, fmt.Errorf("%s must hold only the token: printable ASCII without spaces", source)
	}
	var roots *x509.CertPool
	if authority != "" {
		pem, err := os.ReadFile(authority)
		if err != nil {
			return nil, fmt.Errorf("--admin-ca: %w", err)
		}
		if roots = x509.NewCertPool(); !roots.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--admin-ca: %s holds no PEM certificate", authority)
		}
	}
	client, err := admin.NewClient(address, token, roots)
	if err != nil {
		return nil, usageErrorf("--admin: %w", err)
	}
	return client, nil
}

// adviseOnAdmin adds what to do about a failed request.
func adviseOnAdmin(err error) error {
	refusal, refused := errors.AsType[*admin.Error](err)
	_, untrusted := errors.AsType[x509.UnknownAuthorityError](err)
	switch {
	case refused && refusal.Status == http.StatusBadRequest:
		return exitWith(exitUsage, err)
	case refused && refusal.Status == http.StatusUnauthorized:
		return fmt.Errorf("%w: give it with --token-file or $%s", err, tokenVariable)
	case untrusted:
		return fmt.Errorf("%w\ngive the server's certificate, or that of its authority, with --admin-ca", err)
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w\ncheck that the server runs, and that --admin is its admin.listen", err)
	}
	return err
}

// printAnswer makes one request, and prints its answer as JSON or through describe.
func printAnswer[T any](call *adminCall, method, name string, describe func(T) error) error {
	answer, err := admin.Call[T](call.ctx, call.client, method, name, call.parameters)
	switch {
	case err != nil:
		return err
	case call.json:
		return writeJSON(call.out, answer)
	}
	return describe(answer)
}

// say prints one line of results.
func (call *adminCall) say(format string, args ...any) error {
	_, err := fmt.Fprintln(call.out, printable(fmt.Sprintf(format, args...)))
	return err
}
