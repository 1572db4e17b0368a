package wire

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

var addrs = []struct{ hex, text, ips string }{
	{"0000", "none", "[]"},
	{"4005 001122334455", "00:11:22:33:44:55", "[]"},
	{"0011 611b00", `name:"a\x1b"`, "[]"},
	{"4003 0000 0100 000a  0001 c0000201  0011 6100", "list(192.0.2.1, name:a)", "[192.0.2.1]"},
	{"4003 0000 0220 000a  00000007 0001 c0000201", "[7]192.0.2.1", "[192.0.2.1]"},
	{"4003 0000 0a00 0010  0005 0001 c0000201  0000 0001 c0000202", "elp(192.0.2.1 lookup strict, 192.0.2.2)", "[192.0.2.1 192.0.2.2]"},
	{"4003 0000 0d00 000a  00000080 0001 c0000201", "rle(192.0.2.1 level 128)", "[192.0.2.1]"},
	{"4003 0000 0500 000e  8029 17 06 0002 0a 1e 0000000c 0000", "geo(41:23:06N 2:10:30W 12m)", "[]"},
	{"4003 0000 6300 0002  abcd", "lcaf-99(abcd)", "[]"},
	{"4003 0000 0100 0003  0001c0", "lcaf-1(0001c0)", "[]"},
}

func TestRFC8060_4_AddressesPrintReadably(t *testing.T) {
	for _, c := range addrs {
		a := Addr(unhex(t, c.hex))
		if got := a.String(); got != c.text {
			t.Errorf("got %s, want %s", got, c.text)
		}
		if got := fmt.Sprint(slices.Collect(a.IPs())); got != c.ips {
			t.Errorf("%s holds %s, want %s", c.text, got, c.ips)
		}
	}
}

func nested(levels int) Addr {
	a := ipAddr("192.0.2.1")
	for range levels {
		a = append(Addr{0x40, 0x03, 0, 0, lcafList, 0, byte(len(a) >> 8), byte(len(a))}, a...)
	}
	return a
}

func TestNestingIsBounded(t *testing.T) {
	for levels, ok := range map[int]bool{maxNesting: true, maxNesting + 1: false, 5000: false} {
		record := Record{Prefix: prefix("10.1.0.7"), Locators: Locators{}.Append(Locator{Addr: nested(levels)})}
		err := new(Record).Parse(record.Append(nil))
		if (err == nil) != ok || !ok && !strings.Contains(err.Error(), "too deeply") {
			t.Errorf("%d levels: %v", levels, err)
		}
	}
}

func TestRFC8060_4_1_PrefixForms(t *testing.T) {
	for _, c := range []struct{ in, eid, out string }{
		{"10 0001 0a01ffff", "10.1.0.0/16", "10 0001 0a010000"},
		{"20 4003 0000 0200 000a 00000000 0001 0a010007", "10.1.0.7/32", "20 4003 0000 0220 000a 00000000 0001 0a010007"},
		{"30 4003 0000 0220 000c ffffffff 4005 001122334455", "[4294967295]00:11:22:33:44:55", ""},
		{"30 0006 001122334455", "00:11:22:33:44:55", ""},
		{"18 0011 616200", "name:ab", ""},
		{"40 4003 0000 0c00 0002 abcd", "lcaf-12(abcd)/64", ""},
	} {
		var p Prefix
		if err := p.Parse(unhex(t, c.in)); err != nil || p.String() != c.eid {
			t.Errorf("%s: got %s, %v", c.eid, &p, err)
		}
		if c.out == "" {
			c.out = c.in
		}
		wantBytes(t, p.Append(nil), c.out)
	}
}

func FuzzAddr(f *testing.F) {
	for _, c := range addrs {
		f.Add(unhex(f, c.hex))
	}
	f.Add([]byte(nested(maxNesting + 1)))
	f.Fuzz(func(t *testing.T, b []byte) {
		wantPrintable(t, Addr(b).String())
		for ip := range Addr(b).IPs() {
			if !ip.IsValid() {
				t.Fatal("yielded no address")
			}
		}
	})
}
