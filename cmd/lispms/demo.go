package main

import (
	"fmt"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/demo"
)

func newDemoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo [--duration D]",
		Short: "Run a small fabric on loopback, and move its hosts",
		Long: `Demo runs a real server, an ETR on each transport that this kernel has, and a
subscriber, all on loopback. It registers thousands of hosts, moves some, and
checks that the subscriber ends up right. It needs no file, no root and no
particular port.`,
		Example: `  lispms demo
  lispms demo --duration 0    # until stopped, to try the status page`,
		Args: cobra.NoArgs,
	}
	duration := cmd.Flags().Duration("duration", 10*time.Second, "how long hosts move; 0 for until stopped")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object a line")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *duration < 0 {
			return usageErrorf("--duration must not be negative")
		}
		log := newLogger(cmd)
		if !cmd.Flag(logLevelFlag).Changed {
			log = log.Level(zerolog.WarnLevel)
		}
		return demo.Run(cmd.Context(), *duration, log, func(step demo.Step) {
			if *asJSON {
				_ = writeJSON(cmd.OutOrStdout(), step)
			} else {
				fmt.Fprintf(cmd.OutOrStdout(), "%7.3fs  %s\n", step.Seconds, step.Text)
			}
		})
	}
	return cmd
}
