package main

import (
	"context"
	"fmt"
	"io"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// version is set by the linker: -X main.version=v1.2.3.
var version string

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// run executes one command line and returns its exit status.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(append([]string{}, args...)) // Cobra takes nil to mean os.Args.
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	classifyErrors(root)
	cmd, err := root.ExecuteContextC(ctx)
	return report(stderr, cmd, err)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "lispms",
		Short: "LISP Map-Server and Map-Resolver for mobility fabrics",
		Long: `lispms is a LISP Map-Server and Map-Resolver for mobility fabrics, with the
matching ETR, query tool and load harness.

Results go to standard output, logs and progress to standard error. The exit
status is 0 for success, 1 for failure and 2 for wrong usage, unless a command
lists more.`,
		Example: `  lispms demo
  lispms serve --config lispms.yaml
  lispms etr --server 192.0.2.1 --key s3cret --rloc 192.0.2.7 10.1.0.7
  lispms lig 10.1.0.7 --server 192.0.2.1
  lispms show registrations`,
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("lispms {{.Version}}\n")
	root.Flags().Bool("version", false, "print the version")
	addLogFlag(root)
	root.AddCommand(commands()...)
	root.SetFlagErrorFunc(blameSubcommand)
	root.SetHelpCommand(newHelpCommand())
	return root
}

// newHelpCommand differs from cobra's in that an unknown topic is wrong usage.
func newHelpCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "help [COMMAND]",
		Short: "Describe a command",
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, err := cmd.Root().Find(args)
			if err != nil || len(rest) > 0 {
				return usageErrorf("unknown command %q", strings.Join(args, " "))
			}
			topic.InitDefaultHelpFlag()
			return topic.Help()
		},
	}
}

// requireSubcommand runs for a command that only groups others.
func requireSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		cmd.SetOut(cmd.ErrOrStderr())
		return exitWith(exitUsage, cmd.Help())
	}
	cmd.SuggestionsMinimumDistance = 2
	var hint string
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		hint = fmt.Sprintf("; did you mean %q?", near[0])
	}
	return usageErrorf("unknown command %q%s", args[0], hint)
}

// blameSubcommand names a mistyped subcommand rather than the flag after it, which
// only the intended one has.
func blameSubcommand(cmd *cobra.Command, err error) error {
	if args := cmd.Flags().Args(); cmd.HasSubCommands() && len(args) > 0 {
		return requireSubcommand(cmd, args)
	}
	return err
}
