package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// exitError carries the status with which the process ends.
type exitError struct {
	status int
	err    error
}

func (e *exitError) Error() string {
	if e.err == nil {
		return fmt.Sprintf("exit status %d", e.status)
	}
	return e.err.Error()
}

func (e *exitError) Unwrap() error { return e.err }

// exitWith lets a command choose its status. A nil err prints nothing.
func exitWith(status int, err error) error { return &exitError{status, err} }

// usageErrorf is for a flag or an argument that a command itself finds wrong.
func usageErrorf(format string, args ...any) error {
	return exitWith(exitUsage, fmt.Errorf(format, args...))
}

// classifyErrors makes what any RunE returns a failure, unless it has a status.
// Every other error is cobra's, about flags or arguments, and so wrong usage.
func classifyErrors(cmd *cobra.Command) {
	if !cmd.Runnable() {
		cmd.Args, cmd.RunE = cobra.ArbitraryArgs, requireSubcommand
	}
	if runE := cmd.RunE; runE != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			err := runE(cmd, args)
			if _, chosen := errors.AsType[*exitError](err); err == nil || chosen {
				return err
			}
			return exitWith(exitFailure, err)
		}
	}
	for _, sub := range cmd.Commands() {
		classifyErrors(sub)
	}
}

// report prints the error with which cmd ended, and returns the exit status.
func report(stderr io.Writer, cmd *cobra.Command, err error) int {
	if err == nil {
		return 0
	}
	exit, chosen := errors.AsType[*exitError](err)
	if !chosen {
		exit = &exitError{exitUsage, err}
	}
	if exit.err == nil {
		return exit.status
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(stderr, "lispms:", printable(line))
	}
	if exit.status == exitUsage {
		fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	}
	return exit.status
}
