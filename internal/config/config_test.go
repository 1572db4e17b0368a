package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
)

const oneSite = "sites:\n  - name: a\n    keys:\n      - secret: s3cret\n    prefixes: [10.0.0.0/8]\n"

func parseText(text string) (server.Config, error) { return parse(text, newDecoder("f", "/etc")) }

func mustParse(t *testing.T, text string) server.Config {
	t.Helper()
	c, err := parseText(text)
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	return c
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func writeFiles(t *testing.T, files map[string]string) (dir string) {
	dir = t.TempDir()
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestEveryKeyReachesItsField(t *testing.T) {
	const secret = "s3cret"
	eid, addr, prefix := wire.MustParseEID, netip.MustParseAddr, netip.MustParsePrefix
	want := server.Config{
		Listen: server.Listen{UDP: []string{"127.0.0.1:4342", "[::1]:5000"}, QUIC: []string{":4343"}, SCTP: []string{":4344"}},
		Admin:  server.Admin{Listen: "0.0.0.0:4380", Token: secret, Pprof: true},
		State:  server.State{Dir: "/etc/state"},
		Cluster: server.Cluster{
			Etcd: []string{"192.0.2.5:2379", "https://etcd.example:1"}, Node: "ms-1", Prefix: "/p", Username: "me", Password: secret, Lease: 5 * time.Second,
		},
		Sessions: server.Sessions{AdmitAuthenticated: true},
		Timers:   server.Timers{Registration: time.Minute, Admission: 2 * time.Second, DeadPeer: 6 * time.Second},
		Sites: []server.Site{{
			Name:            "campus",
			Keys:            []server.Key{{ID: 1, Secret: secret, Algorithm: 3}, {Secret: secret, Algorithm: 1}},
			Prefixes:        []server.SitePrefix{{Prefix: eid("[7]10.0.0.0/8"), MoreSpecifics: true}, {Prefix: eid("[8]any-mac")}},
			AllowedLocators: []netip.Prefix{prefix("192.0.2.0/24"), prefix("2001:db8::1/128")},
			ProxyReply:      true, CheckNonce: true, UnsignedXTRID: true,
		}},
		Static: []server.StaticMapping{{Prefix: eid("[7]0.0.0.0/0"), TTL: time.Hour, Locators: []server.StaticLocator{
			{Address: addr("192.0.2.1"), Priority: 1, Weight: 100}, {Address: addr("192.0.2.2"), Priority: 2},
		}}},
		Replies: server.Replies{
			Unregistered: server.NegativeReply{TTL: time.Minute, Action: wire.NoAction},
			Outside:      server.NegativeReply{TTL: 5 * time.Minute, Action: wire.NativelyForward},
			MTU:          1500, NotifyControlPort: true,
		},
		PubSub: server.PubSub{
			Key: server.Key{ID: 2, Secret: secret}, Retransmit: 500 * time.Millisecond, GiveUp: time.Minute, Pace: 10 * time.Millisecond,
			SingleNonce: true, Allow: []wire.XTRID{{15: 1}}, Deny: []wire.XTRID{{14: 0x0b, 15: 0xad}},
			Subscribers: []server.Subscriber{{
				XTRID: wire.XTRID{15: 1}, Key: server.Key{Secret: secret},
				RLOCs: []netip.Addr{addr("192.0.2.9")}, Prefixes: []wire.EID{eid("10.0.0.0/8"), eid("[7]10.0.0.0/8")},
			}},
		},
		LISPSec: server.LISPSec{Keys: []server.Key{{ID: 3, Secret: secret}}},
		Limits: server.Limits{
			Sessions: 1, Admissions: 2, PrefixesPerSite: 3, PrefixesPerETR: 4, RegistrantsPerPrefix: 5, Locators: 6, Subscriptions: 7,
			SubscriptionsPerXTR: 8, PendingSubscriptions: 9, SubscribeRate: 10, Removals: 11, ReplyRate: 12, QueuedBytes: 1 << 20, History: 20_000,
		},
		TCP: server.TCP{MSS: 1200, Keys: []server.TCPKey{
			{Peer: prefix("192.0.2.0/24"), Secret: secret, Algorithm: "hmac-sha-256", SendID: 4, RecvID: 5},
		}},
		SCTP: server.SCTP{Key: server.SCTPKey{ID: 300, Secret: secret}},
	}
	if got := mustParse(t, readFile(t, "testdata/full.yaml")); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

// TestEveryFieldHasADocumentedKey fails when server.Config outgrows the file.
func TestEveryFieldHasADocumentedKey(t *testing.T) {
	docs := readFile(t, "../../docs/configuration.md")
	var walk func(typ reflect.Type, path string)
	walk = func(typ reflect.Type, path string) {
		if typ.Kind() == reflect.Slice {
			typ = typ.Elem()
		}
		if typ.Kind() == reflect.Struct && typ.PkgPath() == reflect.TypeFor[server.Config]().PkgPath() {
			for field := range typ.Fields() {
				if isSetting(field) {
					walk(field.Type, childPath(path, strings.TrimSuffix(keyOf(field.Name), "-authenticated")))
				}
			}
			return
		}
		keys := strings.Split(path, ".")
		_, err := parseText("{" + strings.Join(keys, ": {") + ": x" + strings.Repeat("}", len(keys)))
		if strings.Contains(err.Error(), "unknown") {
			t.Errorf("%s: %v", path, err)
		}
		if leaf := keys[len(keys)-1]; !regexp.MustCompile("[`.]" + leaf + "`").MatchString(docs) {
			t.Errorf("docs/configuration.md lacks %s", path)
		}
	}
	walk(reflect.TypeFor[server.Config](), "")
}

func TestExampleShowsTheDefaults(t *testing.T) {
	got, err := Load("../../examples/lispms.yaml")
	if err != nil {
		t.Fatal(err)
	}
	want := mustParse(t, oneSite)
	want.Sites, want.PubSub.Key = got.Sites, got.PubSub.Key
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	commented := regexp.MustCompile(`(?m)^( *)# ( *(- |[a-z-]+:( |$)))`)
	all := commented.ReplaceAllString(readFile(t, "../../examples/lispms.yaml"), "$1$2")
	c := mustParse(t, strings.Replace(all, "token-file", "token", 1))
	if c.Cluster.Node == "" || len(c.Static) == 0 || len(c.PubSub.Subscribers) == 0 {
		t.Errorf("the commented keys were not read: %+v", c)
	}
}

func TestSecretsAreKeptAsTyped(t *testing.T) {
	for typed, want := range map[string]server.Secret{
		"0012345": "0012345", "1e3": "1e3", "no": "no", "null": "null", "~": "~", "0x1F": "0x1F", "1_000": "1_000", "2001-01-01": "2001-01-01",
		"1.10": "1.10", "a#b": "a#b", "MiXed": "MiXed", `" a "`: " a ", "'*a'": "*a", "|\n          abc": "abc",
	} {
		if got := mustParse(t, strings.Replace(oneSite, "s3cret", typed, 1)).Sites[0].Keys[0].Secret; got != want {
			t.Errorf("%s: got %q", typed, string(got))
		}
	}
}

func TestSpellingsOfOneFile(t *testing.T) {
	want := mustParse(t, oneSite)
	for _, text := range []string{
		"SITES:\n  - Name: a\n    Keys: {Secret: s3cret}\n    Prefixes: {PREFIX: ' 10.0.0.0/8', More_Specifics: No}\n",
		"sites:\n\t- name: a\n\t\tkeys:\n\t\t\t- secret: s3cret\n\t\n\t\tprefixes: [10.0.0.0/8]\n",
		"sites:\n\t- name: a\n\t  keys: [{secret: s3cret}]\n\t  prefixes: 10.0.0.0/8\n",
		strings.ReplaceAll(oneSite, " ", "\u00a0"),
		"---\n# Z\ufffdrich\n" + oneSite + "pubsub:\ntimers: {admission: 0s, registration: 3 M}\n---\n",
		"sites:\n  - <<: {name: b, keys: [{secret: s3cret}]}\n    name: a\n    prefixes: [10.0.0.0/8]\n",
	} {
		if got := mustParse(t, text); !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v", text, got)
		}
	}
}

func certificatePEM(t *testing.T) (certificate, key string) {
	public, private, _ := ed25519.GenerateKey(nil)
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
	if err != nil {
		t.Fatal(err)
	}
	keyDER, _ := x509.MarshalPKCS8PrivateKey(private)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
}

func TestFilesAreRelativeToTheConfiguration(t *testing.T) {
	t.Setenv("LISPMS_TEST_TOKEN", "t0ken")
	certificate, key := certificatePEM(t)
	text := strings.Replace(oneSite, "secret: s3cret", "secret-file: site.key", 1) +
		"admin: {token-env: LISPMS_TEST_TOKEN}\nquic: {certificate: c.pem, key: k.pem, client-ca: c.pem}\n"
	dir := writeFiles(t, map[string]string{
		"good": "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"), "bad": strings.NewReplacer("k.pem", "c.pem", "ca: c.pem", "ca: k.pem").Replace(text),
		"site.key": "\xff\xfe0\x007\x00\r\x00\n\x00", "c.pem": certificate, "k.pem": key,
	})
	c, err := Load(filepath.Join(dir, "good"))
	if err != nil {
		t.Fatal(err)
	}
	if c.Sites[0].Keys[0].Secret != "07" || c.Admin.Token != "t0ken" || c.QUIC.Key != filepath.Join(dir, "k.pem") {
		t.Errorf("got %+v", c)
	}
	if _, err = Load(filepath.Join(dir, "bad")); err == nil || strings.Count(err.Error(), "bad:7: quic") != 2 {
		t.Errorf("got %v", err)
	}
}

func TestStateDir(t *testing.T) {
	t.Setenv("HOME", "/home/u")
	for _, test := range []struct{ systemd, xdg, text, want string }{
		{"", "", "", "/home/u/.local/state/lispms/any_4342"},
		{"", "relative", "listen: {udp: '::1'}", "/home/u/.local/state/lispms/--1_4342"},
		{"", "/x", "listen: {udp: 127.0.0.2:5}", "/x/lispms/127.0.0.2_5"},
		{"/s:/t", "/x", "", "/s/any_4342"},
		{"", "", "listen: {udp: 127.0.0.1:0}", ""},
		{"", "", "state: {dir: Off}", ""},
		{"/s", "", "state: {dir: ~/d}", "/home/u/d"},
	} {
		t.Setenv("STATE_DIRECTORY", test.systemd)
		t.Setenv("XDG_STATE_HOME", test.xdg)
		if got := mustParse(t, oneSite+test.text).State.Dir; got != test.want {
			t.Errorf("%+v: got %q", test, got)
		}
	}
}

// FuzzConfig requires that what Describe says of a valid file is a file that
// means the same.
func FuzzConfig(f *testing.F) {
	f.Add(oneSite)
	f.Add(readFile(f, "testdata/full.yaml"))
	f.Add("sites:\n\t- &a {name: a, keys: &k [{secret: x}], prefixes: '::/0'}\n\t- {<<: *a, name: b, prefixes: any-mac}\nlisp-sec: {keys: *k}")
	for _, test := range faultyFiles() {
		f.Add(test.text)
	}
	readsOutside := regexp.MustCompile(`(?i)file|env|certificate|ca\b|\\`)
	f.Fuzz(func(t *testing.T, text string) {
		if readsOutside.MatchString(text) {
			return
		}
		c, err := parseText(text)
		if err != nil {
			return
		}
		described, err := json.Marshal(Describe(c))
		if err != nil {
			t.Fatal(err)
		}
		if strings.ContainsFunc(string(described), func(r rune) bool { return r > '~' }) {
			return // YAML reads some raw characters otherwise than JSON does.
		}
		if again := mustParse(t, string(described)); !reflect.DeepEqual(Describe(again), Describe(c)) {
			t.Fatalf("got  %v\nwant %v", Describe(again), Describe(c))
		}
	})
}
