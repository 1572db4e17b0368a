package admin_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/internal/admin/admintest"
	"github.com/lispms/lispms/server"
)

func wantPanicLogged(t *testing.T, log string) {
	t.Helper()
	for _, want := range []string{`"level":"error"`, "a bug", "panic_test.go"} {
		if !strings.Contains(log, want) {
			t.Errorf("no %s in the log: %s", want, log)
		}
	}
}

func TestAPanicInARequestIsLogged(t *testing.T) {
	t.Parallel()
	var log strings.Builder
	config := admintest.Config()
	config.Logger = zerolog.New(zerolog.SyncWriter(&log))
	config.Source = func() (server.Config, error) { panic("a bug") }
	r := start(t, config)
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	if response, err := client.Post(r.url("/api/v1/reload"), "", nil); err == nil {
		response.Body.Close()
		t.Errorf("it answered %s", response.Status)
	}
	get[admin.Status](r, "status")
	r.Stop()
	wantPanicLogged(t, log.String())
}

func TestAPanicInAScrapeIsLogged(t *testing.T) {
	t.Parallel()
	var log strings.Builder
	api := admin.New(admin.Options{Log: zerolog.New(&log), Ready: func() bool { panic("a bug") }})
	api.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "http://localhost/metrics", nil))
	wantPanicLogged(t, log.String())
}
