package hostsfile

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/lispms/lispms/internal/textfile"
)

const wantTable = "[{[4099]10.1.0.7/32 [192.0.2.1 2001:db8::1]} {00:11:22:33:44:55 []}]"

func goodFiles() map[string]string {
	return map[string]string{
		"": "[]",
		"# hosts\n10.1.0.7 # printer\n\n [1]2001:DB8::/32 \n10.1.0.7/32\nname:a#b": "[{10.1.0.7/32 []} {[1]2001:db8::/32 []} {name:a#b []}]",
		"\"10.1.0.7\",,\n,,\nname:\"a, #b\"":                                       `[{10.1.0.7/32 []} {name:"a, #b" []}]`,
		"EID\n10.1.0.7\n":                                                          "[{10.1.0.7/32 []}]",
		"eid instance\n10.1.0.7    7\n":                                            "[{[7]10.1.0.7/32 []}]",

		"eid,instance,rloc\n10.1.0.7,4099,192.0.2.1 2001:db8::1\n0011.2233.4455,,\n":                                                                 wantTable,
		"\ufeffHosts, EID, and more\r\n\r\n RLOC ; Instance-ID ; EID \r\n;;\r\n\"192.0.2.1;2001:db8::1\" ; 4099 ; 10.1.0.7\r\n;;00-11-22-33-44-55":   wantTable,
		"eid\tinstance\trloc1\trloc2\n10.1.0.7\t4099.0\t192.0.2.1\t2001:db8::1\n00:11:22:33:44:55\t\t\t\n":                                           wantTable,
		"sep=,\nnote,eid,rloc\n\"two\nlines\",[4099]10.1.0.7,192.0.2.1\nnote,eid,rloc\n5\" disk,[4099]10.1.0.7,2001:db8::1\n# gone\n,0011.2233.4455": wantTable,
	}
}

func TestLoad(t *testing.T) {
	for content, want := range goodFiles() {
		path := filepath.Join(t.TempDir(), "hosts")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if hosts, err := Load(path); fmt.Sprint(hosts) != want || err != nil {
			t.Errorf("%q: got %v, %v; want %s", content, hosts, err, want)
		}
	}
}

func badFiles() map[string][]string {
	return map[string][]string{
		"10.1.0.300\n10.1.0.7\n10.1.0.7/16":          {`h:1: EID "10.1.0.300"`, "h:3: EID \"10.1.0.7/16\": host bits"},
		"10.1.0.7,4099\nname:a,7":                    {"h:1: \"10.1.0.7,4099\" is not one EID; a table needs a header", "h:2: "},
		"10.1.0.7\neid\n10.1.0.8":                    {`h:2: EID "eid"`},
		"eid,instnace\n10.1.0.7,1":                   {`h:1: unknown column "instnace"; did you mean "instance"?`},
		"eid,iid\n# gone,1\n#REF!,1":                 {`h:3: EID "#REF!"`},
		"#N/A":                                       {`h:1: EID "#N/A"`},
		"eid,iid,instance":                           {"h:1: the header has two instance columns"},
		"eid,instance\n[1]::1,2\n::2,4.099\n,1":      {"h:2: the EID is in instance 1", `h:3: instance "4.099"`, "h:4: the eid cell is empty"},
		"eid,rloc\n::1,192.0.2.1,192.0.2.2\n::2,far": {"h:2: 3 cells under a header of 2", `h:3: RLOC "far"`},
		"eid,rloc\n::1,192.0.2.1\n::1,":              {"h:3: ::1/128 is listed both with and without"},
		"eid,note\n::1,\"a\nb\"\n::2,\"open\nbad,":   {"h:4: a quote opens here", `h:5: EID "bad"`},
		"name:Z\ufffdrich":                           {"h:1: EID \"name:Z\ufffdrich\" has a character that is not UTF-8"},
	}
}

func TestEveryFaultNamesItsLine(t *testing.T) {
	for content, want := range badFiles() {
		_, err := parse("h", content)
		got := strings.Split(fmt.Sprint(err), "\n")
		for i := range max(len(got), len(want)) {
			if len(got) != len(want) || !strings.HasPrefix(got[i], want[i]) {
				t.Errorf("%q: got %q, want %q", content, got, want)
				break
			}
		}
	}
}

func manyHosts(n int) string {
	text := []byte("eid,instance,rloc\n")
	for i := range n {
		text = fmt.Appendf(text, "10.%d.%d.%d,4099,192.0.2.%d\n", i>>16, i>>8&255, i&255, 1+i%8)
	}
	return string(text)
}

func TestARowAllocatesNothing(t *testing.T) {
	text := manyHosts(10_000)
	allocations := testing.AllocsPerRun(1, func() {
		if hosts, err := parse("h", text); len(hosts) != 10_000 {
			t.Fatal(len(hosts), err)
		}
	})
	if allocations > 200 {
		t.Errorf("%v allocations for 10,000 rows", allocations)
	}
}

func BenchmarkMillionRows(b *testing.B) {
	text := manyHosts(1_000_000)
	b.ReportAllocs()
	for b.Loop() {
		if _, err := parse("h", text); err != nil {
			b.Fatal(err)
		}
	}
}

// FuzzHosts requires that what was read is read again from a table of it.
func FuzzHosts(f *testing.F) {
	for content := range goodFiles() {
		f.Add(content)
	}
	for content := range badFiles() {
		f.Add(content)
	}
	f.Add("\xff\xfe:\x00:\x001\x00")
	f.Fuzz(func(t *testing.T, raw string) {
		text, err := textfile.Decode(raw)
		if err != nil {
			return
		}
		hosts, err := parse("h", text)
		if err != nil {
			return
		}
		table := "eid,rloc\n"
		for _, host := range hosts {
			eid := host.EID.String()
			if _, err := parseEID(eid); err != nil {
				return // A name with a separator, which String does not quote.
			}
			table += fmt.Sprintf("\"%s\",%s\n", strings.ReplaceAll(eid, `"`, `""`), strings.Trim(fmt.Sprint(host.RLOCs), "[]"))
		}
		if again, err := parse("h", table); err != nil || !reflect.DeepEqual(again, hosts) {
			t.Fatalf("%q gave %v, then %v, %v", text, hosts, again, err)
		}
	})
}
