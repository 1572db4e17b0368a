package wire

import (
	"strings"
	"testing"
)

var eidTexts = map[string]string{
	"10.1.0.7":              "10.1.0.7/32",
	" 10.1.0.0 / 16 ":       "10.1.0.0/16",
	"[0]0.0.0.0/0":          "0.0.0.0/0",
	"[4294967295]10.1.0.7":  "[4294967295]10.1.0.7/32",
	"[4099] 2001:DB8::7":    "[4099]2001:db8::7/128",
	"::ffff:10.0.0.1":       "::ffff:10.0.0.1/128",
	"00:11:22:AA:bb:55":     "00:11:22:aa:bb:55",
	"0011.22aa.BB55":        "00:11:22:aa:bb:55",
	"00-11-22-aa-bb-55/48":  "00:11:22:aa:bb:55",
	"00:11:22:00:00:00/24":  "00:11:22:00:00:00/24",
	"[8188]Any-MAC":         "[8188]any-mac",
	"any-name":              "any-name",
	"name:Printer/3":        "name:Printer/3",
	"name:a\x1b[2J":         `name:"a\x1b[2J"`,
	`name:" \"spaced\" é "`: `name:" \"spaced\" \u00e9 "`,
}

func TestEIDText(t *testing.T) {
	for text, want := range eidTexts {
		if got, err := ParseEID(text); err != nil || got.String() != want {
			t.Errorf("%q: got %s, %v; want %s", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"":                                "not an IPv4",
		"10.1.0":                          "not an IPv4",
		"fe80::1%eth0":                    "not an IPv4",
		"10.1.0.7/16":                     "the prefix is 10.1.0.0/16",
		"10.1.0.7/33":                     "from 0 to 32",
		"[4294967296]10.1.0.7":            "an instance is",
		"[7":                              "an instance is",
		"name:":                           "1 to 30 bytes",
		"name:" + strings.Repeat("x", 31): "1 to 30 bytes",
	} {
		if _, err := ParseEID(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestEIDContains(t *testing.T) {
	for _, c := range []struct {
		outer, inner string
		want         bool
	}{
		{"10.0.0.0/9", "10.127.0.1", true},
		{"10.0.0.0/9", "10.128.0.1", false},
		{"10.0.0.0/9", "10.0.0.0/8", false},
		{"10.0.0.0/8", "[1]10.0.0.1", false},
		{"::/0", "10.0.0.1", false},
		{"any-mac", "00:11:22:33:44:55", true},
		{"any-name", "name:a", true},
		{"name:a", "name:a", true},
		{"name:a", "name:ab", false},
		{"name:" + strings.Repeat("x", 30), "name:" + strings.Repeat("x", 30), true},
	} {
		if got := MustParseEID(c.outer).Contains(MustParseEID(c.inner)); got != c.want {
			t.Errorf("%s contains %s: got %v", c.outer, c.inner, got)
		}
	}
}

// The binary form is in users' stores, so it is pinned.
func TestEIDBinaryForm(t *testing.T) {
	for text, want := range map[string]string{
		"[4099]10.1.0.0/17": "00001003 01 11 0a0100",
		"2001:db8::/32":     "00000000 02 20 20010db8",
		"any-mac":           "00000000 03 00",
		"name:ab":           "00000000 04 18 6162",
	} {
		b, _ := MustParseEID(text).AppendBinary(nil)
		wantBytes(t, b, want)
	}
	for _, bad := range []string{"", "00000000 00 00", "00000000 01 21 0a00000000", "00000000 01 07 0b", "00000000 04 10 6162"} {
		if new(EID).UnmarshalBinary(unhex(t, bad)) == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
}

func FuzzEIDText(f *testing.F) {
	for text := range eidTexts {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		eid, err := ParseEID(text)
		if err != nil {
			return
		}
		if again, err := ParseEID(eid.String()); err != nil || again != eid {
			t.Fatalf("%s reads back as %s, %v", eid, again, err)
		}
		wantPrintable(t, eid.String())
		var fromBinary EID
		if b, _ := eid.AppendBinary(nil); fromBinary.UnmarshalBinary(b) != nil || fromBinary != eid {
			t.Fatalf("%s reads back from %x as %s", eid, b, fromBinary)
		}
		var fromWire Prefix
		if b := (&Prefix{EID: eid}).Append(nil); fromWire.Parse(b) != nil || fromWire.EID != eid {
			t.Fatalf("%s reads back from %x as %s", eid, b, fromWire.EID)
		}
	})
}

func wantPrintable(t *testing.T, s string) {
	if strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' }) {
		t.Fatalf("%q is not printable ASCII", s)
	}
}
