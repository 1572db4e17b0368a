package main

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/admin"
)

func newReloadCommand() *cobra.Command {
	return withAdmin(&cobra.Command{
		Use:   "reload",
		Short: "Make a running server read its configuration again, and report the result",
		Long: `Reload does what SIGHUP does, and reports the result. The server applies its
file whole or not at all.`,
		Example: `  lispms reload`,
	}, func(call *adminCall) error {
		err := printAnswer(call, http.MethodPost, "reload", func(r admin.Reloaded) error {
			return call.say("Configuration reloaded: %s.", admin.Count(r.Sites, "site"))
		})
		if refusal, ok := errors.AsType[*admin.Error](err); ok && refusal.Status == http.StatusUnprocessableEntity {
			return fmt.Errorf("%w\nreload refused; the running configuration stays", err)
		}
		return err
	})
}
