package importer

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lispms/lispms/internal/config"
	"github.com/lispms/lispms/internal/textfile"
)

var update = flag.Bool("update", false, "rewrite the expected results in testdata")

func samples() []string { return []string{"testdata/ios.txt", "testdata/oor.conf"} }

func read(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func mustLoad(t *testing.T, yaml string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "lispms.yaml")
	if err := os.WriteFile(path, []byte(yaml), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := config.Load(path); err != nil {
		t.Fatalf("%v\n%s", err, yaml)
	}
}

func withoutRandomKeys(yaml string) string {
	return regexp.MustCompile(`replace-\w{26}`).ReplaceAllString(yaml, "replace-RANDOM")
}

func TestSamples(t *testing.T) {
	for _, path := range samples() {
		result, err := Import(path)
		if err != nil {
			t.Fatal(err)
		}
		mustLoad(t, result.YAML)
		got := withoutRandomKeys(result.YAML) + "---\n"
		for _, note := range result.Notes {
			got += fmt.Sprintf("%d: %s: %s\n", note.Line, note.Text, note.Reason)
		}
		if *update {
			if err := os.WriteFile(path+".want", []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if got != read(t, path+".want") || strings.Contains(got, "hidden") {
			t.Errorf("%s gave:\n%s", path, got)
		}
	}
}

func TestCiscoAsTyped(t *testing.T) {
	const want = "sites:\n  - name: \"a\"\n    keys:\n      - {id: 0, secret: \"No\"}\n    prefixes:\n      - {prefix: \"10.0.0.0/8\", instance: 5, more-specifics: true}\n"
	for _, text := range []string{
		"router lisp 1\nsite a\nauthentication-key 0 No\nsite-id 1\neid-prefix instance-id 5 10.0.0.0/8 accept-more-specifics",
		"ROUTER LISP\n\tSITE a\n\t\tAUTHENTICATION-KEY  No sha2 \n\t\tEID-RECORD\u00a0INSTANCE-ID 5 10.0.0.0/8 ACCEPT-MORE",
		"R1(config)# lisp site a\nR1(config-lisp-site)#authentication-key No\nR1(config-lisp-site)# eid-prefix 10.0.0.0/8 instance-id 5 accept-more-specifics",
	} {
		if result, err := convert("f", text); result.YAML != want {
			t.Errorf("%q: got %v\n%s", text, err, result.YAML)
		}
	}
}

func TestNothingToImport(t *testing.T) {
	for text, want := range map[string]string{
		"hostname r1":                             "f: found neither",
		"router lisp\n site a":                    "f: no site has a prefix",
		"\nlisp-site {\nkey = a\nlisp-site {\n}":  "f:2: this lisp-site block has no closing }",
		"lisp-site {}\nlisp-site {\nkey = \"a\n}": "f:3: a quote",
	} {
		if _, err := convert("f", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

// FuzzImport requires that whatever is imported is a valid configuration.
func FuzzImport(f *testing.F) {
	for _, path := range samples() {
		f.Add(read(f, path))
	}
	f.Add("site a\neid-prefix ::/0\nauthentication-key 'x")
	f.Add(`lisp-site{eid-prefix="::/0" key='a\'' iid=0x10} lisp-site{eid-prefix=::1 key=${K}}`)
	f.Fuzz(func(t *testing.T, raw string) {
		text, err := textfile.Decode(raw)
		if err != nil {
			return
		}
		if result, err := convert("f", text); err == nil {
			mustLoad(t, result.YAML)
		}
	})
}
