package config

import (
	"fmt"
	"strings"
	"testing"
)

type faultyFile struct {
	text string
	want []string // the start of each line of the error
}

func faultyFiles() []faultyFile {
	withKey := func(key string) string { return strings.Replace(oneSite, "secret: s3cret", key, 1) }
	file := func(text string, want ...string) faultyFile { return faultyFile{text, want} }
	return []faultyFile{
		file("", "f: sites: at least one site"),
		file("just words", "f:1: want keys with values"),
		file(oneSite+"timers:\n  admision: 1s\n  registration: 180\n  dead-peer: -1s\nzzz: 1\n",
			`f:7: timers: unknown key "admision"; did you mean "admission"?`,
			`f:8: timers.registration: "180" is not a duration with a unit`,
			"f:9: timers.dead-peer: -1s is out of range",
			`f:10: unknown key "zzz"; the nearest is`),
		file(strings.Replace(oneSite, "prefixes", "prefixs", 1), `f:5: sites[0]: unknown key "prefixs"; did you mean "prefixes"?`),
		file(oneSite+"  - name: a\n    prefixes:\n      - 10.0.0.0/8\n      - {prefix: 10.1.0.1/16}\n      - {prefix: '[1]::/0', instance: 2}\n",
			`f:6: sites[1].name: another site`, "f:6: sites[1].keys: a site needs a key",
			`f:8: sites[1].prefixes[0]: 10.0.0.0/8 already belongs to site "a"`,
			`f:9: sites[1].prefixes[1].prefix: EID "10.1.0.1/16": host bits are set beyond /16; the prefix is 10.1.0.0/16`,
			"f:10: sites[1].prefixes[2]: the prefix is in instance 1"),
		file(oneSite+"    Name: b\n    allowed-locators: []\n", `f:6: sites[0]: "name" is already set on line 2`, "f:7: sites[0].allowed-locators: is empty"),
		file(oneSite+"listen:\n  udp: off\n  tcp:\n    - :1\n    - nowhere\n", "f:7: listen.udp: cannot be off", `f:10: listen.tcp[1]: "nowhere" is not`),
		file(oneSite+"pubsub:\n  key: {id: 0}\n", "f:7: pubsub.key: a key needs secret"),
		file(oneSite+"static:\n  - ttl: 1m\n    prefix: [4099]10.0.0.0/8\n    locators: ::1\n", "f:8: not valid YAML"),
		file(oneSite+"timers: {admission: 1s\nlimits: {}\n", "f:6: not valid YAML"),
		file(oneSite+"---\nsites: []\n", "f:7: not valid YAML: a second document"),
		file("sites:\n\t- name: a\n keys: x\n", "f:2: indented with tabs"),
		file("&a {<<: *a}", "f: sites: at least one", "f:1: << takes mappings"),

		file(withKey("{id: 256, secret: s3cret}"), `f:4: sites[0].keys[0].id: "256" is not a number from 0 to 255`),
		file(withKey("secrt: s3cret"), `f:4: sites[0].keys[0]: unknown key "secrt"; did you mean "secret"?`),
		file(withKey("s3cret"), "f:4: sites[0].keys[0]: want keys with values"),
		file(withKey("{secret:s3cret}"), "f:4: sites[0].keys[0]: a key is unknown or has no value"),
		file(withKey("{secret: a,s3cret}"), "f:4: sites[0].keys[0]: a key is unknown or has no value"),
		file(withKey("{id: 0 secret:s3cret}"), "f:4: sites[0].keys[0].id: runs into the next key"),
		file(withKey("secret: *s3cret"), "f:4: not valid YAML: * refers to an unknown anchor"),
		file(withKey("secret: !s3cret x"), "f:4: sites[0].keys[0].secret: put quotes"),
		file(withKey("secret: #s3cret"), "f:4: sites[0].keys[0].secret: has no value"),
		file(withKey("secret: [s3cret]"), "f:4: sites[0].keys[0].secret: want one value"),
		file(withKey("secret: s3cret\ufffd"), "f:4: sites[0].keys[0].secret: has a character that is not UTF-8"),
		file(withKey("{secret: s3cret, secret-env: X}"), "f:4: sites[0].keys[0].secret-env: give only one of"),
		file(withKey("secret-env: LISPMS_TEST_UNSET"), `f:4: sites[0].keys[0].secret-env: the environment variable "LISPMS_TEST_UNSET" is unset`),
		file(withKey("secret-file: lispms-test/absent"), "f:4: sites[0].keys[0].secret-file: /etc/lispms-test/absent: no such file"),
	}
}

func TestEveryFaultNamesItsLineAndNoSecret(t *testing.T) {
	for _, test := range faultyFiles() {
		_, err := parseText(test.text)
		got := strings.Split(fmt.Sprint(err), "\n")
		for i := range got {
			if len(got) != len(test.want) || !strings.HasPrefix(got[i], test.want[i]) || strings.Contains(got[i], "s3cret") {
				t.Errorf("%s\ngot:\n%v\nwant:\n%s", test.text, err, strings.Join(test.want, "\n"))
				break
			}
		}
	}
}

func TestAnchorsCannotExplode(t *testing.T) {
	text := "timers:\n  <<:\n    - &m0 {admission: 1s}\n"
	for i := range 12 {
		text += fmt.Sprintf("    - &m%d {<<: [%s]}\n", i+1, strings.Repeat(fmt.Sprintf("*m%d,", i), 9))
	}
	if _, err := parseText(text); err == nil || !strings.Contains(err.Error(), "expands to more than") {
		t.Errorf("got %v", err)
	}
}
