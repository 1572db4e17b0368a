package main

import (
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

func newETRCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "etr --server ADDR --key SECRET --rloc ADDR [EID...]",
		Short: "Register EIDs with Map-Servers until stopped",
		Long: `Etr registers the EIDs of its arguments and of --hosts, over a session where the
server offers one and over UDP otherwise, until it is stopped.

The lines "add EID [RLOC...]" and "del EID" on standard input change the
database, and adding a host that has moved wins it back. The end of the input
does not stop it. SIGHUP reads --hosts and --key-file again, and sends only the
differences. A broken file changes nothing.

Without --json or --verbose, it prints the first few events of each kind in a
burst, and logs the totals.`,
		Example: `  lispms etr --server 192.0.2.1 --key s3cret --rloc 192.0.2.7 10.1.0.7 '[4099]2001:db8::7'
  lispms etr --server 192.0.2.1 --server 192.0.2.2 --key-file site.key --rloc 192.0.2.7 --hosts hosts.csv`,
	}
	var flags etrFlags
	flags.declare(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return runETR(cmd, &flags, args) }
	return cmd
}

func runETR(cmd *cobra.Command, flags *etrFlags, args []string) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	signal.Ignore(syscall.SIGTTIN) // In a shell's background, reading fails rather than suspend us.

	if err := flags.parse(); err != nil {
		return exitWith(exitUsage, err)
	}
	named, err := parseEach(args, wire.ParseEID)
	if err != nil {
		return exitWith(exitUsage, err)
	}
	if err := flags.readFiles(); err != nil {
		return err
	}
	log := newLogger(cmd)
	output := newETROutput(cmd.OutOrStdout(), log, flags)
	etr, err := xtr.NewETR(flags.config)
	if err == nil {
		err = etr.AddAll(named)
	}
	if err != nil {
		return exitWith(exitUsage, err)
	}
	database := &etrDatabase{etr: etr, flags: flags, named: named}
	if _, _, err := database.loadHosts(); err != nil {
		return err
	}

	ended := make(chan error, 1)
	go func() { ended <- etr.Run(cmd.Context()) }()
	go func() {
		select {
		case <-etr.Ready(): // From then on an add wins over other ETRs.
			database.obey(cmd.Context(), cmd.InOrStdin(), log)
		case <-cmd.Context().Done():
		}
	}()
	totals := time.NewTicker(time.Second)
	defer totals.Stop()
	for {
		select {
		case err := <-ended:
			output.logLostEvents(etr.Status())
			return err
		case <-totals.C:
			output.logTotals(etr)
		case <-hangUps:
			switch added, removed, err := database.reload(); {
			case cmd.Context().Err() != nil: // The ETR refuses it because it is stopping.
			case err != nil:
				log.Error().Err(err).Msg("reload failed, and nothing has changed")
			default:
				log.Info().Int("added", added).Int("removed", removed).Msg("reloaded")
			}
		}
	}
}

// reload reads the key and the hosts, and applies both or neither.
func (d *etrDatabase) reload() (added, removed int, err error) {
	key := d.flags.config.Key
	if d.flags.keyFile != "" {
		if key.Secret, err = textfile.ReadSecret(d.flags.keyFile); err != nil {
			return 0, 0, err
		}
	}
	if added, removed, err = d.loadHosts(); err != nil {
		return 0, 0, err
	}
	return added, removed, d.etr.SetKey(key)
}
