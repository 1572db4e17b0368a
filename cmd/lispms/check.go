package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lispms/lispms/internal/config"
	"github.com/lispms/lispms/server"
)

func addConfigFlag(cmd *cobra.Command) *string {
	path := cmd.Flags().StringP("config", "c", "", "the configuration, a YAML `FILE`")
	cobra.CheckErr(cmd.MarkFlagRequired("config"))
	return path
}

// noArgsButConfig takes a stray argument for a file that lacks its --config.
func noArgsButConfig(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return nil
	case cmd.Flags().Changed("config"):
		return usageErrorf("unexpected argument %q", args[0])
	}
	return usageErrorf("unexpected argument %q: name the configuration with --config", args[0])
}

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check --config FILE",
		Short: "Validate a configuration and print what it means",
		Long: `Check reads a configuration as the server would, with the secrets and
certificates that it names, and prints the settings in effect, secrets hidden.
It reports every fault with its line. It opens no socket.`,
		Example: `  lispms check --config lispms.yaml
  lispms check --config lispms.yaml --json | jq .sites`,
		Args: noArgsButConfig,
	}
	path := addConfigFlag(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object, in the keys of the file")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := config.Load(*path)
		if err != nil {
			return err
		}
		if *asJSON {
			return writeJSON(cmd.OutOrStdout(), config.Describe(cfg))
		}
		return printConfig(cmd.OutOrStdout(), *path, cfg)
	}
	return cmd
}

func printConfig(w io.Writer, path string, cfg server.Config) error {
	fmt.Fprintf(w, "%s is valid.\n\n", printable(path))
	sites := newTable(w, "SITE", "INSTANCE", "PREFIX", "ACCEPTS", "KEYS", "LOCATORS", "OPTIONS")
	for _, site := range cfg.Sites {
		addSiteRows(sites, site)
	}
	if err := sites.flush(); err != nil {
		return err
	}
	fmt.Fprintln(w)
	tree := config.Describe(cfg)
	delete(tree, "sites")
	settings := newTable(w, "SETTING", "VALUE")
	for _, section := range []string{"listen", "admin", "state", "sessions", "timers"} { // What matters most comes first.
		addSettingRows(settings, section, tree[section])
		delete(tree, section)
	}
	addSettingRows(settings, "", tree)
	return settings.flush()
}

func addSiteRows(t table, site server.Site) {
	var keys, locators, options []string
	for _, key := range site.Keys {
		algorithm := "any algorithm"
		if key.Algorithm != 0 {
			algorithm = key.Algorithm.String()
		}
		keys = append(keys, fmt.Sprintf("%d (%s)", key.ID, algorithm))
	}
	for _, prefix := range site.AllowedLocators {
		locators = append(locators, prefix.String())
	}
	for name, on := range map[string]bool{"proxy-reply": site.ProxyReply, "check-nonce": site.CheckNonce, "unsigned-xtr-id": site.UnsignedXTRID} {
		if on {
			options = append(options, name)
		}
	}
	slices.Sort(options)
	for _, p := range site.Prefixes {
		accepts := "exact prefix"
		if p.AllowsMoreSpecifics() {
			accepts = "more-specifics"
		}
		t.row(site.Name, strconv.FormatUint(uint64(p.Prefix.Instance()), 10), p.Prefix.WithInstance(0).String(), accepts,
			strings.Join(keys, ", "), cmp.Or(strings.Join(locators, ", "), "any"), strings.Join(options, ", "))
	}
}

// addSettingRows gives each leaf of config.Describe's tree a row.
func addSettingRows(t table, path string, node any) {
	switch node := node.(type) {
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(node)) {
			addSettingRows(t, strings.TrimPrefix(path+"."+key, "."), node[key])
		}
	case []any:
		for i, item := range node {
			addSettingRows(t, fmt.Sprintf("%s[%d]", path, i), item)
		}
	case []string:
		t.row(path, cmp.Or(strings.Join(node, ", "), "off"))
	default:
		t.row(path, fmt.Sprint(node))
	}
}
