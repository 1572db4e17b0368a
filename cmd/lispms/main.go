// Command lispms is a LISP Map-Server and Map-Resolver, with the matching ETR,
// query tool and load harness.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// commands lists the subcommands in the order of the help text.
func commands() []*cobra.Command {
	return []*cobra.Command{
		newDemoCommand(),
		newServeCommand(),
		newCheckCommand(),
		newShowCommand(),
		newExplainCommand(),
		newReloadCommand(),
		newRefreshCommand(),
		newClearCommand(),
		newETRCommand(),
		newLigCommand(),
		newBenchCommand(),
		newImportCommand(),
		newManCommand(),
	}
}

func main() {
	// The first signal asks the command to stop; a second one kills it.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	cobra.EnableCommandSorting = false
	// quic-go would write a line of its own, in another format, into our log.
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
