package main

import (
	"context"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/config"
	"github.com/lispms/lispms/server"
)

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve --config FILE",
		Short: "Run the Map-Server and Map-Resolver",
		Long: `Serve runs the server until SIGTERM or SIGINT stops it. SIGHUP reads the
configuration again and applies it whole or not at all: a broken file changes
nothing, and the log says why. Under systemd it reports when it is ready,
reloading and stopping.`,
		Example: `  lispms serve --config lispms.yaml
  lispms serve --config lispms.yaml --log-level debug`,
		Args: noArgsButConfig,
	}
	path := addConfigFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		stderr := newLogQueue(cmd.ErrOrStderr())
		defer stderr.close()
		if err := serve(cmd.Context(), *path, newLoggerVia(cmd, stderr)); err != nil {
			// Through the queue too, or a blocked standard error would hold up the exit.
			return exitWith(report(stderr, cmd, exitWith(exitFailure, err)), nil)
		}
		return nil
	}
	return cmd
}

func serve(ctx context.Context, path string, log zerolog.Logger) error {
	// From the start, as SIGHUP would otherwise kill a server that is still loading its state.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	var load func() (server.Config, error)
	load = func() (server.Config, error) {
		cfg, err := config.Load(path)
		cfg.Logger, cfg.Source = log, load
		return cfg, err
	}
	cfg, err := load()
	if err != nil {
		return err
	}
	srv, err := server.New(cfg)
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { done <- srv.Run(ctx) }()

	var reloads <-chan os.Signal // Nil until the server is ready.
	for ready := srv.Ready(); ctx.Err() == nil; {
		select {
		case <-ready:
			ready, reloads = nil, hangups
			notifySystemd(log, daemon.SdNotifyReady)
		case <-reloads:
			notifySystemd(log, daemon.SdNotifyReloading, daemon.SdNotifyMonotonicUsec())
			notifySystemd(log, daemon.SdNotifyReady, "STATUS="+reloadOnSignal(srv, load, log))
		case <-ctx.Done():
		case err := <-done:
			notifySystemd(log, daemon.SdNotifyStopping)
			return err
		}
	}
	notifySystemd(log, daemon.SdNotifyStopping)
	return <-done
}

// reloadOnSignal returns the outcome as a line for `systemctl status`.
func reloadOnSignal(srv *server.Server, load func() (server.Config, error), log zerolog.Logger) string {
	cfg, err := load()
	if err == nil {
		err = srv.Reload(cfg)
	}
	if err == nil {
		return "Configuration reloaded"
	}
	faults := strings.Split(err.Error(), "\n")
	for _, fault := range faults {
		log.Error().Str(zerolog.ErrorFieldName, fault).Msg("reload refused; the running configuration stays")
	}
	return "Reload refused: " + printable(faults[0])
}

// notifySystemd does nothing outside systemd.
func notifySystemd(log zerolog.Logger, states ...string) {
	if _, err := daemon.SdNotify(false, strings.Join(states, "\n")); err != nil {
		log.Warn().Err(err).Msg("cannot notify systemd")
	}
}
