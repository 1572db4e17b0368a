package main

import (
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

const logLevelFlag = "log-level"

// logLevel is the value of --log-level.
type logLevel struct{ zerolog.Level }

func logLevelNames() []string { return []string{"debug", "info", "warn", "error"} }

func (*logLevel) Type() string { return "LEVEL" }

func (l *logLevel) Set(name string) error {
	if !slices.Contains(logLevelNames(), strings.ToLower(name)) {
		return errors.New("want debug, info, warn or error")
	}
	return l.UnmarshalText([]byte(name))
}

func addLogFlag(root *cobra.Command) {
	root.PersistentFlags().Var(&logLevel{zerolog.InfoLevel}, logLevelFlag, "least severity to log: debug, info, warn or error")
	cobra.CheckErr(root.RegisterFlagCompletionFunc(logLevelFlag, cobra.FixedCompletions(logLevelNames(), cobra.ShellCompDirectiveNoFileComp)))
}

// newLogger logs to standard error: for people on a terminal, as JSON otherwise.
func newLogger(cmd *cobra.Command) zerolog.Logger { return newLoggerVia(cmd, cmd.ErrOrStderr()) }

// newLoggerVia is newLogger for a writer that leads to standard error.
func newLoggerVia(cmd *cobra.Command, via io.Writer) zerolog.Logger {
	return loggerTo(via, isTerminal(cmd.ErrOrStderr())).Level(cmd.Flag(logLevelFlag).Value.(*logLevel).Level)
}

func loggerTo(out io.Writer, forPeople bool) zerolog.Logger {
	if forPeople {
		out = zerolog.ConsoleWriter{Out: out, TimeFormat: time.TimeOnly, FormatPrepare: escapeMessage}
	}
	return zerolog.New(zerolog.SyncWriter(out)).With().Timestamp().Logger()
}

// escapeMessage covers the one part of a line that the console does not quote.
func escapeMessage(event map[string]any) error {
	if message, ok := event[zerolog.MessageFieldName].(string); ok {
		event[zerolog.MessageFieldName] = printable(message)
	}
	return nil
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
