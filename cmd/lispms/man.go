package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func newManCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man",
		Short:  "Print the manual page",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := io.WriteString(cmd.OutOrStdout(), manPage(cmd.Root()))
			return err
		},
	}
}

// manPage puts the help of every command on one page, where cobra's own
// generator makes a page of each and links in a Markdown engine.
func manPage(root *cobra.Command) string {
	var b strings.Builder
	fmt.Fprintf(&b, ".TH LISPMS 1 \"\" \"lispms %s\" \"User Commands\"\n.nh\n.ad l\n", roff(root.Version))
	fmt.Fprintf(&b, ".SH NAME\nlispms \\- %s\n", roff(root.Short))
	b.WriteString(".SH SYNOPSIS\n.B lispms\n.I command\n.RI [ flags ]\n.SH DESCRIPTION\n")
	manDetails(&b, root)
	b.WriteString(".SH COMMANDS\n")
	manCommands(&b, root)
	b.WriteString(".SH FILES\n.TP\n.I /etc/lispms/lispms.yaml\nThe configuration of the packaged service.\n")
	b.WriteString(".TP\n.I /usr/share/doc/lispms\nThe manual and a commented configuration.\n")
	return b.String()
}

func manCommands(b *strings.Builder, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		if cmd.Name() == "completion" {
			b.WriteString(".SS lispms completion bash|fish|powershell|zsh\nPrint the completion script for a shell.\n")
			continue
		}
		fmt.Fprintf(b, ".SS %s\n", roff(cmd.UseLine()))
		manDetails(b, cmd)
		manCommands(b, cmd)
	}
}

func manDetails(b *strings.Builder, cmd *cobra.Command) {
	text := cmd.Long
	if text == "" {
		text = cmd.Short + "."
	}
	fmt.Fprintln(b, strings.ReplaceAll(roff(text), "\n\n", "\n.PP\n"))
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if flag.Hidden || flag.Name == "help" {
			return
		}
		value, usage := pflag.UnquoteUsage(flag)
		switch flag.DefValue {
		case "", "false", "0", "0s", "[]":
		default:
			usage += " (default " + flag.DefValue + ")"
		}
		fmt.Fprintf(b, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff("--"+flag.Name), roff(value), roff(usage))
	})
	if cmd.Example != "" {
		fmt.Fprintf(b, ".PP\n.EX\n%s\n.EE\n", roff(cmd.Example))
	}
}

// roff escapes text so that none of it is taken for a request.
func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, `"`, `\(dq`, "\n.", "\n\\&.").Replace(text)
	if strings.HasPrefix(text, ".") {
		return `\&` + text
	}
	return text
}
