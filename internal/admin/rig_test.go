package admin_test

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/internal/admin/admintest"
	"github.com/lispms/lispms/server"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type rig struct {
	*admintest.Fabric
	t *testing.T
}

func start(t *testing.T, config server.Config) rig { return rig{admintest.Start(t, config), t} }

// busy has something of everything: two sessions, a move, a host in two
// instances, a UDP registration, a subscription and a wrong key.
func busy(t *testing.T, config server.Config) rig {
	r := start(t, config)
	r.ETR(1, "10.1.0.1", "10.1.0.2", "10.2.0.0/16", "[7]10.1.0.1", "2001:db8::1")
	r.ETR(2, "10.1.0.2")
	r.Register(3, 0, admintest.Secret, "172.16.0.0/24", "192.0.2.3")
	r.Register(4, 0, "wrong", "10.4.0.1", "192.0.2.4")
	r.Subscribe(9, "10.0.0.0/8")
	admintest.Eventually(t, "the datagrams", func() bool {
		s := get[admin.Status](r, "status")
		return s.Prefixes == 7 && s.Refused == 1 && s.Subscriptions == 1
	})
	return r
}

func (r rig) url(path string) string { return "http://" + r.Admin.String() + path }

// open sends "METHOD /path" with headers, each a name and then a value.
func (r rig) open(operation string, headers ...string) *http.Response {
	r.t.Helper()
	method, path, _ := strings.Cut(operation, " ")
	request, err := http.NewRequestWithContext(r.t.Context(), method, r.url(path), nil)
	if err != nil {
		r.t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Host = request.Header.Get("Host")
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { response.Body.Close() })
	return response
}

// do also holds every answer to hiding the keys.
func (r rig) do(operation string, headers ...string) (status int, body string) {
	r.t.Helper()
	response := r.open(operation, headers...)
	text, err := io.ReadAll(response.Body)
	if err != nil || strings.Contains(string(text), admintest.Secret) {
		r.t.Fatalf("%s: %v, %s", operation, err, text)
	}
	return response.StatusCode, string(text)
}

func get[T any](r rig, path string) (answer T) {
	r.t.Helper()
	status, body := r.do("GET /api/v1/" + path)
	if err := json.Unmarshal([]byte(body), &answer); status != http.StatusOK || err != nil {
		r.t.Fatalf("%s: %d %s, %v", path, status, body, err)
	}
	return answer
}

// paged joins a listing's pages of two items, and checks their totals.
func paged[T any](r rig, path string, name func(T) string) string {
	r.t.Helper()
	var names []string
	for next := ""; ; {
		page := get[admin.Listing[T]](r, path+"&limit=2&cursor="+next)
		for _, item := range page.Items {
			names = append(names, name(item))
		}
		if next = page.Next; len(page.Items) > 2 || (next == "") != (page.Total == len(names)) {
			r.t.Fatalf("%s: %+v after %q", path, page, names)
		} else if next == "" {
			return strings.Join(names, " ")
		}
	}
}
