package mapserver

import (
	"cmp"
	"encoding/hex"
	"flag"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

var update = flag.Bool("update", false, "rewrite the answers in testdata, to be reviewed as a diff")

// TestScenario plays the stories in testdata. A line after "> " is a command,
// the lines below it are all that the server then sends and logs, and a line
// after "== " starts a story, as a subtest on a new server.
func TestScenario(t *testing.T) {
	paths, _ := filepath.Glob("testdata/*.txt")
	if len(paths) == 0 {
		t.Fatal("no scenarios")
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		stories := strings.Split(string(text), "== ")
		for i := 1; i < len(stories); i++ {
			title, _, _ := strings.Cut(stories[i], "\n")
			t.Run(title, func(t *testing.T) {
				got := newRig(t).play(stories[i])
				if got != stories[i] && !*update {
					t.Errorf("%s:\n--- got\n%s--- want\n%s", path, got, stories[i])
				}
				stories[i] = got
			})
		}
		if *update {
			if err := os.WriteFile(path, []byte(strings.Join(stories, "== ")), 0o644); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func (r *rig) play(story string) string {
	for line := range strings.Lines(story) {
		command, isCommand := strings.CutPrefix(line, "> ")
		if r.out.Len() == 0 || isCommand || line == "\n" || line[0] == '#' {
			r.out.WriteString(line)
		}
		if isCommand {
			r.run(strings.Fields(command))
			r.advance(r.now)
		}
	}
	return r.out.String()
}

// arguments are the words of a command: "name=value" and "+flag" are options.
type arguments struct {
	words   []string
	options map[string]string
}

func parseArguments(fields []string) arguments {
	a := arguments{options: map[string]string{}}
	for _, field := range fields {
		if name, value, isOption := strings.Cut(field, "="); isOption || field[0] == '+' {
			a.options[strings.TrimPrefix(name, "+")] = cmp.Or(value, "1")
		} else {
			a.words = append(a.words, field)
		}
	}
	return a
}

func (a arguments) has(name string) bool { return a.options[name] != "" }

func (a arguments) number(name string, fallback int) int {
	if n, err := strconv.Atoi(a.options[name]); err == nil {
		return n
	}
	return fallback
}

func (a arguments) list(name, fallback string) []string {
	return strings.FieldsFunc(cmp.Or(a.options[name], fallback), func(r rune) bool { return r == ',' })
}

// address reads an IP address, or "0x" and the bytes of any other.
func address(text string) wire.Addr {
	if digits, raw := strings.CutPrefix(text, "0x"); raw {
		b, _ := hex.DecodeString(digits)
		return b
	}
	return wire.IPAddr(netip.MustParseAddr(text))
}

func (a arguments) prefix(text string) wire.Prefix {
	if strings.HasPrefix(text, "0x") {
		return wire.Prefix{Opaque: address(text)}
	}
	return wire.Prefix{EID: wire.MustParseEID(text), Form: wire.Form(a.number("form", 0))}
}

func (a arguments) records(rloc string) (records []wire.Record) {
	var locators wire.Locators
	for _, text := range a.list("rloc", rloc) {
		locators = locators.Append(wire.Locator{Addr: address(text), Priority: 1, Local: true, Reachable: true})
	}
	for _, text := range a.words {
		records = append(records, wire.Record{Prefix: a.prefix(text), TTL: uint32(a.number("ttl", 60)), Locators: locators})
	}
	return records
}

func (r *rig) run(fields []string) {
	if len(fields[0]) == 1 {
		r.last = r.router(fields[0])
		r.last.run(fields[1], parseArguments(fields[2:]))
		return
	}
	a, c := parseArguments(fields[1:]), &r.config
	switch fields[0] {
	case "wait":
		d, _ := time.ParseDuration(a.words[0])
		r.advance(r.now.Add(d))
		return
	case "refresh":
		refresh := wire.Refresh{Scope: wire.Scope(a.number("scope", 0))}
		_ = refresh.EID.UnmarshalText([]byte(a.options["eid"]))
		r.core.Table.Refresh(r.now, r.router(a.words[0]).session.State, refresh)
		return
	case "site":
		c.Registration.Sites = slices.DeleteFunc(slices.Clone(c.Registration.Sites), func(s registration.Site) bool { return s.Name == a.words[0] })
		c.Registration.Sites = append(c.Registration.Sites, a.site())
	case "static":
		c.Registration.Static = a.records("192.0.2.254")
	case "set":
		limits := &c.Registration.Limits
		for name, value := range map[string]*int{
			"sessions": &c.MaxSessions, "admissions": &c.MaxAdmissions, "reply-rate": &c.ReplyRate, "per-site": &limits.PrefixesPerSite,
			"per-etr": &limits.PrefixesPerETR, "registrants": &limits.RegistrantsPerPrefix, "locators": &limits.Locators,
		} {
			*value = a.number(name, *value)
		}
		c.AdmitAuthenticated, c.OffersSessions, c.Registration.NotifyControlPort = a.has("admit-authenticated"), !a.has("udp-only"), a.has("control-port")
		c.Registration.Outside = registration.Negative{TTL: uint32(a.number("outside-ttl", 15)), Action: wire.Action(a.number("outside-action", 1))}
	default:
		r.t.Fatalf("unknown command %q", fields[0])
	}
	r.core.Reconfigure(r.now, *c)
}

// site reads prefixes, which allow more-specifics unless they end in "!", and
// keys written as "id:secret" or "id:secret:algorithm".
func (a arguments) site() registration.Site {
	site := registration.Site{Name: a.words[0], ProxyReply: a.has("proxy"), CheckNonce: a.has("check-nonce")}
	for _, text := range a.words[1:] {
		text, exact := strings.CutSuffix(text, "!")
		site.Prefixes = append(site.Prefixes, registration.SitePrefix{Prefix: wire.MustParseEID(text), MoreSpecifics: !exact})
	}
	for _, text := range a.list("keys", "0:"+siteSecret) {
		parts := strings.Split(text+":0", ":")
		site.Keys = append(site.Keys, registration.Key{ID: parts[0][0] - '0', Secret: parts[1], Algorithm: wire.Algorithm(parts[2][0] - '0')})
	}
	for _, text := range a.list("allow", "") {
		site.AllowedLocators = append(site.AllowedLocators, netip.MustParsePrefix(text))
	}
	return site
}

func (p *router) run(verb string, a arguments) {
	switch verb {
	case "is": // at=ADDRESS id=LETTER, where @ is no xTR-ID
		p.addr = netip.AddrPortFrom(netip.MustParseAddr(cmp.Or(a.options["at"], p.addr.Addr().String())), p.addr.Port())
		p.identity.XTRID[15] = cmp.Or(a.options["id"], p.name)[0] - '@'
	case "udp":
		p.deliver(p.addr, p.mapRegister(a))
	case "connect": // authenticates without registering anything, and dials
		before := p.out.String()
		p.deliver(p.addr, p.mapRegister(parseArguments([]string{cmp.Or(a.options["via"], "10.255.255.255"), "ttl=0", "+r", "+quiet"})))
		if p.out.String() == before {
			p.run("dial", a)
		}
	case "dial":
		l := &link{router: p}
		if l.session = p.core.Connect(p.now, l, p.addr, transport.TCP, a.has("quic")); l.session != nil {
			p.session = l.session
		}
	case "drop":
		p.core.Disconnect(p.now, p.session, io.EOF)
	case "withdraw":
		a.options["ttl"] = "0"
		fallthrough
	case "register":
		if err := p.core.Frame(p.now, p.session, &wire.Frame{Type: wire.FrameRegistration, Data: p.mapRegister(a)}); err != nil {
			p.t.Fatal(err)
		}
	case "ack":
		var m wire.MapNotify
		_ = m.Parse(p.notice)
		m.Ack = true
		p.deliver(p.addr, m.Append(nil, a.key()))
	case "resolve":
		p.deliver(p.addr, p.mapRequest(a))
	default:
		p.t.Fatalf("unknown verb %q", verb)
	}
}

func (a arguments) key() *wire.Key { return wire.NewKey([]byte(cmp.Or(a.options["key"], siteSecret))) }

func (p *router) mapRegister(a arguments) []byte {
	p.nonce = uint64(a.number("nonce", int(p.nonce)+1))
	m := wire.MapRegister{Proxy: !a.has("no-proxy"), WantNotify: !a.has("quiet"), Reliable: a.has("r"), Merge: a.has("merge"), UseTTL: a.has("T"), Security: a.has("S")}
	m.Signed = wire.Signed{
		Nonce: p.nonce, Records: a.records(p.addr.Addr().String()), HasIdentity: true, Identity: p.identity,
		Auth: wire.Auth{KeyID: uint8(a.number("key-id", 0)), Algorithm: wire.Algorithm(a.number("algorithm", 0)), Length: uint16(a.number("length", 0))},
	}
	return m.Append(nil, a.key())
}

func (p *router) mapRequest(a arguments) []byte {
	p.nonce++
	m := wire.MapRequest{Nonce: p.nonce, Probe: a.has("probe"), HasIdentity: true, Identity: p.identity}
	for _, text := range a.list("itr", p.addr.Addr().String()) {
		m.ITRRLOCs = append(m.ITRRLOCs, address(text))
	}
	for _, text := range a.words {
		m.Queries = append(m.Queries, wire.Query{Prefix: a.prefix(text), Subscribe: a.has("subscribe")})
	}
	if a.has("bare") {
		return m.Append(nil)
	}
	ecm := wire.ECM{Source: p.addr, Destination: netip.MustParseAddrPort("10.9.9.9:4342"), Message: m.Append(nil), ToETR: a.has("E"), HasSecurity: a.has("sec")}
	p.otk = wire.OTK{byte(p.nonce), 1}
	ecm.Security.Seal(p.otk, wire.NewKey([]byte(cmp.Or(a.options["key"], itrSecret))), p.nonce)
	return ecm.Append(nil)
}
