package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDecode(t *testing.T) {
	for raw, want := range map[string]string{
		"":                                    "",
		"a\r\nb\rc\r\r\nd\x1a":                "a\nb\nc\nd",
		"\ufeff\ufeffa\n\ufeffb":              "a\nb",
		"\xff\xfea\x00\r\x00\n\x00\xe9\x00":   "a\né",
		"\xfe\xff\x00a\xd8\x3d\xde\x00":       "a😀",
		"a\x00b\x00":                          "ab",
		"\x00a\x00b":                          "ab",
		"\xff\xfe\x3d\xd8a\x00":               "\ufffda",
		"# Z\xfcrich, from a legacy codepage": "# \x5a\ufffdrich, from a legacy codepage",
	} {
		if got, err := Decode(raw); got != want || err != nil {
			t.Errorf("%q: got %q, %v; want %q", raw, got, err, want)
		}
	}
	for _, raw := range []string{"\xff\xfea", "PK\x03\x04", "ab\x00", "\xff\xfe\x00\x00a\x00\x00\x00"} {
		if got, err := Decode(raw); err == nil {
			t.Errorf("%q: got %q", raw, got)
		}
	}
}

func write(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestReadHasALimit(t *testing.T) {
	if _, err := Read(write(t, "1234"), 4); err != nil {
		t.Error(err)
	}
	for _, path := range []string{write(t, "12345"), "/dev/zero"} {
		if _, err := Read(path, 4); err == nil || err.Error() != path+": larger than the limit of 4 bytes" {
			t.Errorf("got %v", err)
		}
	}
}

func TestReadSecret(t *testing.T) {
	if got, err := ReadSecret(write(t, "\ufeff 00 12 \r\n\r\n")); got != "00 12" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	for _, content := range []string{"\n", "s3cret\nmore", "s3cret\xe9"} {
		if _, err := ReadSecret(write(t, content)); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: got %v", content, err)
		}
	}
}

func TestFaultsAreOrderedAndBounded(t *testing.T) {
	faults := Faults{File: "f"}
	for line := 105; line > 0; line-- {
		faults.Addf(line, "%s is wrong", strings.Repeat("x", 10_000))
	}
	lines := strings.Split(faults.Err().Error(), "\n")
	if len(lines) != 101 || lines[100] != "f: and 5 more problems" {
		t.Fatalf("got %d lines, the last %q", len(lines), lines[len(lines)-1])
	}
	if first := lines[0]; !strings.HasPrefix(first, "f:6: x") || !strings.HasSuffix(first, " is wrong") || len(first) > 500 {
		t.Errorf("got %q", first)
	}
}

func TestNearest(t *testing.T) {
	if name, edits := Nearest("stie", []string{"state", "site", "sites"}); name != "site" || edits != 1 {
		t.Errorf("got %q at %d", name, edits)
	}
}
