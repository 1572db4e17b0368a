package main

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// runLine runs a command line in this process.
func runLine(t *testing.T, args ...string) (status int, stdout, stderr string) {
	var out, log strings.Builder
	status = run(t.Context(), args, strings.NewReader(""), &out, &log)
	return status, out.String(), log.String()
}

func TestExitStatus(t *testing.T) {
	for line, want := range map[string]struct {
		status int
		text   string
	}{
		"--version":                   {0, "lispms "},
		"--help":                      {0, "Examples:"},
		"help check":                  {0, "lispms check --config"},
		"completion bash":             {0, "__start_lispms"},
		"man":                         {0, `.SS lispms check \-\-config FILE`},
		"check --config absent.yaml":  {1, "lispms: absent.yaml: no such file"},
		"":                            {2, "Usage:"},
		"chek":                        {2, `unknown command "chek"; did you mean "check"?`},
		"help nothing":                {2, "unknown command"},
		"completion cmd":              {2, "unknown command"},
		"check":                       {2, `"config" not set`},
		"check --nothing":             {2, "Run 'lispms check --help'"},
		"check -c x extra":            {2, "extra"},
		"check -c x --log-level all":  {2, "want debug, info"},
		"check c.yaml":                {2, `unexpected argument "c.yaml": name the configuration with --config`},
		"serve c.yaml":                {2, "with --config"},
		"chek --config c.yaml":        {2, `did you mean "check"?`},
		"show registration --admin x": {2, `unknown command "registration"; did you mean "registrations"?`},
		"show --nothing":              {2, "unknown flag: --nothing"},
		"explain x --nothing":         {2, "unknown flag: --nothing"},
		"import":                      {2, "1 arg"},
	} {
		status, stdout, stderr := runLine(t, strings.Fields(line)...)
		shown, silent := stdout, stderr
		if want.status != 0 {
			shown, silent = stderr, stdout
		}
		if status != want.status || !strings.Contains(shown, want.text) || silent != "" {
			t.Errorf("%q: status %d, stdout %q, stderr %q", line, status, stdout, stderr)
		}
	}
}

func TestACommandPicksItsStatus(t *testing.T) {
	var stderr strings.Builder
	if status := report(&stderr, nil, exitWith(3, nil)); status != 3 || stderr.Len() > 0 {
		t.Errorf("got %d, %q", status, &stderr)
	}
	if status := report(&stderr, nil, exitWith(4, errors.New("a\x1b\nb"))); status != 4 || stderr.String() != "lispms: a\\x1b\nlispms: b\n" {
		t.Errorf("got %d, %q", status, &stderr)
	}
}

func TestOutputStaysText(t *testing.T) {
	const hostile = "é\x1b[2J\t\n\u009b\u202e\U000e0001"
	var out strings.Builder
	rows := newTable(&out, "A", "B")
	rows.row("", hostile+"\xff")
	if err := rows.flush(); err != nil || out.String() != "A  B\n"+`-  é\x1b[2J\t\n\u009b\u202e\U000e0001\xff`+"\n" {
		t.Errorf("got %q, %v", &out, err)
	}
	out.Reset()
	if err := writeJSON(&out, hostile); err != nil || out.String() != `"é\u001b[2J\t\n\u009b\u202e\udb40\udc01"`+"\n" {
		t.Errorf("got %q, %v", &out, err)
	}
}

func TestImportThenCheck(t *testing.T) {
	for _, format := range []string{"--json=false", "--json"} {
		status, imported, notes := runLine(t, "import", format, "../../internal/importer/testdata/ios.txt")
		if status != 0 || !strings.Contains(notes, "ios.txt:18: site-id 12: ") || !strings.Contains(imported, "0012345") {
			t.Fatalf("status %d:\n%s%s", status, imported, notes)
		}
		path := filepath.Join(t.TempDir(), "lispms.yaml")
		if err := os.WriteFile(path, []byte(imported), 0o600); err != nil {
			t.Fatal(err)
		}
		status, stdout, stderr := runLine(t, "check", format, "--config", path)
		if status != 0 || !strings.Contains(stdout, "10.2.0.0/24") || strings.Contains(stdout, "0012345") || json.Valid([]byte(stdout)) != (format == "--json") {
			t.Errorf("status %d:\n%s%s", status, stdout, stderr)
		}
	}
}
