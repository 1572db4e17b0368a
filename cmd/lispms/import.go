package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/lispms/lispms/internal/importer"
)

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Convert the sites of a Cisco IOS or Open Overlay Router configuration",
		Long: `Import reads the site blocks of a Cisco IOS "router lisp" configuration, or the
lisp-site blocks of an oor.conf, and prints a configuration for lispms. The
output holds the sites' secrets. Each line that it could not carry over is
listed on standard error, with the reason.`,
		Example: `  umask 077; lispms import running-config.txt > lispms.yaml
  lispms import /etc/oor.conf > lispms.yaml && lispms check --config lispms.yaml`,
		Args: cobra.ExactArgs(1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print the configuration as JSON, which lispms also reads")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		result, err := importer.Import(args[0])
		for _, note := range result.Notes {
			fmt.Fprintln(cmd.ErrOrStderr(), printable(fmt.Sprintf("%s:%d: %s: %s", args[0], note.Line, note.Text, note.Reason)))
		}
		if err != nil {
			return err
		}
		if *asJSON {
			var tree map[string]any
			if err := yaml.Unmarshal([]byte(result.YAML), &tree); err != nil {
				return err
			}
			return writeJSON(cmd.OutOrStdout(), tree)
		}
		_, err = io.WriteString(cmd.OutOrStdout(), result.YAML)
		return err
	}
	return cmd
}
