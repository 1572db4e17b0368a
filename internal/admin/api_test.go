package admin_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/internal/admin/admintest"
	"github.com/lispms/lispms/wire"
)

func TestListingsFilterAndPage(t *testing.T) {
	t.Parallel()
	r := busy(t, admintest.Config())
	r.Subscribe(8, "10.1.0.1", "[7]10.0.0.0/8")
	admintest.Eventually(t, "the acknowledgements", func() bool { return get[admin.Status](r, "status").Subscriptions == 3 })
	id := func(n byte) string { return admintest.ID(n).String() }
	check := func(path, got, want string) {
		if got != want {
			t.Errorf("%s:\n got %s\nwant %s", path, got, want)
		}
	}
	for filter, want := range map[string]string{
		"":                              "10.1.0.1/32 10.1.0.2/32 10.2.0.0/16 172.16.0.0/24 203.0.113.0/24 2001:db8::1/128 [7]10.1.0.1/32",
		"instance=0&site=campus":        "10.1.0.1/32 10.1.0.2/32 10.2.0.0/16 2001:db8::1/128",
		"instance=7":                    "[7]10.1.0.1/32",
		"instance=3":                    "",
		"prefix=10.0.0.0/8":             "10.1.0.1/32 10.1.0.2/32 10.2.0.0/16",
		"prefix=10.0.0.0/8&instance=7":  "[7]10.1.0.1/32",
		"prefix=::/0":                   "2001:db8::1/128",
		"eid=10.2.0.0/16":               "10.2.0.0/16",
		"eid=10.1.0.0/16":               "",
		"eid=10.1.0.2&prefix=0.0.0.0/0": "10.1.0.2/32",
		"site=lab":                      "172.16.0.0/24",
		"etr=" + id(2):                  "10.1.0.2/32",
		"etr=192.0.2.3":                 "172.16.0.0/24",
		"etr=127.0.0.1&instance=7":      "[7]10.1.0.1/32",
		"etr=127.0.0.9":                 "",
	} {
		check(filter, paged(r, "registrations?"+filter, func(item admin.Registration) string { return item.EID.String() }), want)
	}
	for filter, want := range map[string]string{
		"eid=10.1.0.2":                     "moved registered",
		"kind=moved,expired":               "moved",
		"kind=conflict":                    "",
		"prefix=10.0.0.0/8&etr=" + id(1):   "moved registered registered registered",
		"site=lab&kind=registered,updated": "registered",
	} {
		check(filter, paged(r, "history?"+filter, func(e admin.Event) string { return e.Kind }), want)
	}
	for filter, want := range map[string]string{
		"": "10.1.0.1/32 [7]10.0.0.0/8 10.0.0.0/8", "etr=" + id(8): "10.1.0.1/32 [7]10.0.0.0/8", "instance=0": "10.1.0.1/32 10.0.0.0/8", "etr=" + id(7): "",
	} {
		check(filter, paged(r, "subscriptions?"+filter, func(s admin.Subscription) string { return s.EID.String() }), want)
	}
	check("sites", paged(r, "sites?", func(s admin.Site) string { return fmt.Sprint(s.Name, s.Configured, s.Registered, s.Refused) }),
		"campus3 5 map[wrong_key:1] lab1 1 map[]")
	r.ETR(5, "10.5.0.1")
	check("sessions", paged(r, "sessions?", func(s admin.Session) string { return s.XTRID.String() }), id(1)+" "+id(2)+" "+id(5))
	check("transports", paged(r, "registrations?prefix=128.0.0.0/1", func(item admin.Registration) string {
		return fmt.Sprint(item.Transport, " ", item.Peer.IsValid(), " ", item.Site == "", " ", item.Registrants[0].Expires.IsZero())
	}), "udp true false false static false true true")
}

func TestWrongParametersAreNamed(t *testing.T) {
	t.Parallel()
	r := start(t, admintest.Config())
	for operation, want := range map[string]string{
		"GET /api/v1/registrations?sight=lab":                  `unknown parameter \"sight\"`,
		"GET /api/v1/registrations?site=a&site=b":              "more than once",
		"GET /api/v1/registrations?prefix=10.1.0.1/8":          "the prefix is 10.0.0.0/8",
		"GET /api/v1/registrations?eid=[1]10.0.0.1&instance=2": "not in instance 2",
		"GET /api/v1/registrations?limit=0":                    "limit",
		"GET /api/v1/registrations?limit=-1":                   "limit",
		"GET /api/v1/registrations?cursor=bm8":                 "earlier page",
		"GET /api/v1/registrations?a=%zz":                      "escape",
		"GET /api/v1/history?kind=repeated":                    "not one of",
		"GET /api/v1/sessions?etr=router":                      "neither",
		"GET /api/v1/explain":                                  "want an EID",
		"POST /api/v1/refresh?prefix=10.0.0.0/8&family=mac":    "one scope",
		"POST /api/v1/refresh?rejected=true&instance=1":        "carries no",
		"POST /api/v1/sessions/clear":                          "name either",
		"POST /api/v1/registrations/clear?all=false":           "name either",
		"POST /api/v1/registrations/clear?all=true&site=lab":   "name either",
		"POST /api/v1/registrations/clear?site=&instance=0":    "no value",
	} {
		if status, body := r.do(operation); status != http.StatusBadRequest || !strings.Contains(body, want) {
			t.Errorf("%s: %d %s", operation, status, body)
		}
	}
}

func (r rig) explains(subject string, wants ...string) {
	r.t.Helper()
	var summary string
	defer func() { r.t.Logf("%s:\n%s", subject, summary) }()
	for _, want := range wants {
		admintest.Eventually(r.t, fmt.Sprintf("%q", want), func() bool {
			summary = strings.Join(get[admin.Explanation](r, "explain?q="+url.QueryEscape(subject)).Summary, "\n")
			return strings.Contains(summary, want)
		})
	}
}

func TestExplainHosts(t *testing.T) {
	t.Parallel()
	r := busy(t, admintest.Config())
	r.explains("10.1.0.2", "10.1.0.2/32 is at 192.0.2.2.", "registered 192.0.2.2 over TCP", "moved from 192.0.2.1", `10.0.0.0/8 of site "campus"`, "1 subscription")
	r.do("POST /api/v1/registrations/clear?eid=10.1.0.2&etr=192.0.2.1")
	r.explains("10.1.0.2", "moved from 192.0.2.1")
	r.explains("10.1.0.1", "another instance: [7]10.1.0.1/32 is at 192.0.2.1")
	r.explains("10.2.3.4", "lies in 10.2.0.0/16")
	r.explains("10.0.0.0/8", "contains 3 more-specific prefixes")
	r.explains("10.200.0.1", "not registered", "negative reply for 10.128.0.0/9")
	r.explains("203.0.113.5", "static mapping to 192.0.2.254")

	// None of these was ever tried.
	r.explains("198.51.100.1", "would be refused: the prefix is outside every site", "No router 198.51.100.1 is known")
	r.explains("[9]10.1.0.1", `only in another instance, as 10.0.0.0/8 of site "campus", [7]10.0.0.0/8`, "10.1.0.1/32 is at 192.0.2.1")
	r.explains("172.16.0.9", "would be refused: the site's prefix does not allow more-specifics", "only locators in 192.0.2.0/24")

	r.Register(5, 0, admintest.Secret, "10.5.0.1", "192.0.2.5")
	r.explains("10.5.0.1", "over UDP", "expires in")
	r.Register(6, 0, admintest.Secret, "10.5.0.1", "192.0.2.6")
	r.explains("10.5.0.1", "is at 192.0.2.6", "wins as the latest", "takes over")
	for _, n := range []byte{5, 6} {
		rloc := fmt.Sprint("192.0.2.", n)
		r.Register(n, 0, admintest.Secret, "10.5.0.1", rloc)
		r.explains("10.5.0.1", "is at "+rloc)
	}
	r.explains("10.5.0.1", "Conflict: ")
	if got := get[admin.Listing[admin.Event]](r, "history?kind=conflict").Total; got != 1 {
		t.Errorf("%d conflicts in the history", got)
	}
}

func TestExplainRouters(t *testing.T) {
	t.Parallel()
	r := start(t, admintest.Config())
	connect := func() {
		conn, err := net.Dial("tcp", r.TCP[0].String())
		if err != nil {
			t.Fatal(err)
		}
		conn.Close()
	}
	connect()
	r.explains("127.0.0.1", "without UDP authentication")
	for _, c := range []struct {
		keyID                   byte
		secret, eid, rloc, want string
	}{
		{0, "wrong", "10.1.0.1", "192.0.2.1", "wrong key: "},
		{9, admintest.Secret, "10.1.0.2", "192.0.2.1", "no key with this ID (it used key ID 9)"},
		{0, admintest.Secret, "198.51.100.1", "192.0.2.1", "outside every site"},
		{0, admintest.Secret, "[9]10.1.0.3", "192.0.2.1", "only in another instance"},
		{0, admintest.Secret, "172.16.0.1", "192.0.2.1", "does not allow more-specifics"},
		{0, admintest.Secret, "172.16.0.0/24", "198.51.100.1", "allowed-locators"},
	} {
		r.Register(1, c.keyID, c.secret, c.eid, c.rloc)
		for _, subject := range []string{"127.0.0.1", admintest.ID(1).String(), c.eid} {
			r.explains(subject, "Refused "+wire.MustParseEID(c.eid).String()+" from 127.0.0.1", c.want)
		}
	}
	r.explains("10.1.0.3", "Refused [9]10.1.0.3/32")

	r.Register(1, 0, admintest.Secret, "10.1.0.1", "10.9.9.9")
	r.explains("127.0.0.1", "has 1 registration.", "no session")
	r.explains("10.9.9.9", "is a locator of 1 prefix", "10.9.9.9/32 is not registered")
	connect()
	r.explains("127.0.0.1", "without the r bit")

	r.ETR(2, "10.2.0.1")
	r.explains(admintest.ID(2).String(), "has been up over TCP")
	r.do("POST /api/v1/sessions/clear?session=1")
	r.explains(admintest.ID(2).String(), "cleared by an operator")
}

func TestEventsResumeAndEndWithTheServer(t *testing.T) {
	t.Parallel()
	r := start(t, admintest.Config())
	etr := r.ETR(1, "10.1.0.1")
	r.Add(etr, "10.1.0.2")
	first := get[admin.Listing[admin.Event]](r, "history?eid=10.1.0.1").Items[0].Seq
	streams := map[*http.Response][]string{
		r.open("GET /api/v1/events"):                                     {"10.1.0.3/32"},
		r.open("GET /api/v1/events?recent=2"):                            {"10.1.0.1/32", "10.1.0.2/32", "10.1.0.3/32"},
		r.open("GET /api/v1/events", "Last-Event-ID", fmt.Sprint(first)): {"10.1.0.2/32", "10.1.0.3/32"},
		r.open("GET /api/v1/events?recent=9&eid=10.1.0.3"):               {"10.1.0.3/32"},
	}
	r.Add(etr, "10.1.0.3")
	for response, eids := range streams {
		for lines := bufio.NewScanner(response.Body); len(eids) > 0 && lines.Scan(); {
			if data, ok := strings.CutPrefix(lines.Text(), "data: "); ok {
				if !strings.Contains(data, `"kind":"registered","eid":"`+eids[0]) {
					t.Errorf("%s: got %s, want %s", response.Request.URL, data, eids[0])
				}
				eids = eids[1:]
			}
		}
		if len(eids) > 0 {
			t.Errorf("%s lacks %s", response.Request.URL, eids)
		}
	}
	for open := len(streams); r.open("GET /api/v1/events").StatusCode != http.StatusTooManyRequests; open++ {
		if open == 64 {
			t.Fatal("a 65th follower was served")
		}
	}
	r.Stop()
}
