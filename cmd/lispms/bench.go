package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/bench"
)

func newBenchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench SCENARIO",
		Short: "Measure a Map-Server under load",
		Long: `Bench loads a Map-Server and reports rates, latencies, CPU time and memory. It
starts a server of its own on loopback, or with --server drives any other. Every
answer is checked, and one that is wrong or missing fails the run.`,
		Example: `  lispms bench register --etrs 100 --hosts 10000
  lispms bench resolve --server 192.0.2.1 --key s3cret --transport udp
  lispms bench all --html report.html`,
	}
	for _, scenario := range bench.Scenarios() {
		cmd.AddCommand(newScenarioCommand(scenario))
	}
	cmd.AddCommand(&cobra.Command{
		Use:    "child",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE:   func(cmd *cobra.Command, _ []string) error { return bench.Child(cmd.InOrStdin(), cmd.OutOrStdout()) },
	})
	return cmd
}

func newScenarioCommand(scenario bench.Scenario) *cobra.Command {
	flags := benchFlags{options: scenario.Defaults}
	cmd := &cobra.Command{
		Use: scenario.Name, Short: scenario.Summary, Args: cobra.NoArgs,
		Example: fmt.Sprintf("  lispms bench %s\n  lispms bench %[1]s --seed 2 --json", scenario.Name),
	}
	flags.declare(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := flags.readKeys(); err != nil {
			return err
		}
		if err := flags.parse(scenario); err != nil {
			return exitWith(exitUsage, err)
		}
		return runScenario(cmd, scenario, &flags)
	}
	return cmd
}

func runScenario(cmd *cobra.Command, scenario bench.Scenario, flags *benchFlags) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	o := flags.options
	o.Child = []string{self, "bench", "child"}
	var page *os.File
	if flags.html != "" { // Before the run, which a wrong path would waste.
		if page, err = os.Create(flags.html); err != nil {
			return err
		}
	}
	const clearLine = "\r\x1b[K"
	stderr := cmd.ErrOrStderr()
	if isTerminal(stderr) {
		o.Progress = func(phase string, done float64) { fmt.Fprintf(stderr, "%s%s %3.0f%%", clearLine, phase, 100*done) }
	}
	report, err := scenario.Run(cmd.Context(), o)
	if o.Progress != nil {
		fmt.Fprint(stderr, clearLine)
	}
	if page != nil {
		err = errors.Join(err, report.WriteHTML(page), page.Close())
	}
	if flags.json {
		return errors.Join(err, writeJSON(cmd.OutOrStdout(), report))
	}
	return errors.Join(err, printBenchReport(cmd.OutOrStdout(), report))
}

func printBenchReport(w io.Writer, report *bench.Report) error {
	fmt.Fprintln(w, printable(report.Setting()))
	for _, t := range report.Tables() {
		fmt.Fprintln(w)
		rows := newTable(w, t.Header...)
		for _, row := range t.Rows {
			rows.row(row...)
		}
		if err := rows.flush(); err != nil {
			return err
		}
	}
	_, err := fmt.Fprintf(w, "\n%s\n", report.Tally)
	return err
}
