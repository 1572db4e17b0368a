package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"embed"
	"net"
	"net/http"
	"net/netip"
	"strings"
)

// denial is why a request was turned away before it reached its handler.
type denial uint8

const (
	deniedHost denial = iota
	deniedOrigin
	deniedToken
	deniedHeaders
	deniedBody
	deniedFollowers
	denials
)

var denialTexts = [denials]struct {
	label string
	Error
}{
	deniedHost:      {"host", Error{http.StatusForbidden, "without admin.token, the Host must be localhost or a loopback address"}},
	deniedOrigin:    {"origin", Error{http.StatusForbidden, "requests from another web origin are refused"}},
	deniedToken:     {"token", Error{http.StatusUnauthorized, "the admin token is missing or wrong"}},
	deniedHeaders:   {label: "headers"}, // net/http gives the answer.
	deniedBody:      {"body", Error{http.StatusRequestEntityTooLarge, "a request has no body: its parameters go in the URL"}},
	deniedFollowers: {"followers", Error{http.StatusTooManyRequests, "too many clients are following the events"}},
}

func (a *API) deny(why denial) error {
	a.denied[why].Add(1)
	return &denialTexts[why].Error
}

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")
	switch {
	// A page that has pointed its own name at this server cannot know the token,
	// so with one, any name will do.
	case a.options.Token == "" && !isLoopback(r.Host):
		writeError(w, a.deny(deniedHost))
	case isCrossOrigin(r):
		writeError(w, a.deny(deniedOrigin))
	case r.ContentLength != 0:
		header.Set("Connection", "close")
		writeError(w, a.deny(deniedBody))
	default:
		a.mux.ServeHTTP(w, r)
	}
}

func isLoopback(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	addr, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return host == "" || strings.EqualFold(host, "localhost") || err == nil && addr.IsLoopback()
}

// isCrossOrigin lets another site do one thing: link to the status page.
func isCrossOrigin(r *http.Request) bool {
	if origin := r.Header.Get("Origin"); origin != "" {
		return !strings.EqualFold(origin, "http://"+r.Host) && !strings.EqualFold(origin, "https://"+r.Host)
	}
	switch r.Header.Get("Sec-Fetch-Site") {
	case "", "none", "same-origin":
		return false
	}
	return r.Method != http.MethodGet || r.URL.Path != "/" || r.Header.Get("Sec-Fetch-Mode") != "navigate"
}

// protected asks for the token, if there is one. It is never a cookie or part of
// a URL, so a browser does not send it on its own and no log keeps it.
func (a *API) protected(next http.Handler) http.Handler {
	if a.options.Token == "" {
		return next
	}
	want := sha256.Sum256([]byte(a.options.Token))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if got := sha256.Sum256([]byte(token)); subtle.ConstantTimeCompare(got[:], want[:]) == 1 && strings.EqualFold(scheme, "Bearer") {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("WWW-Authenticate", `Bearer realm="lispms"`)
		writeError(w, a.deny(deniedToken))
	})
}

//go:embed openapi.yaml page/index.html page/*.js page/*.css page/*.svg
var files embed.FS

// addFiles serves what holds no data of the server's, and so needs no token.
func (a *API) addFiles() {
	serve := func(pattern, name, contentType string) {
		content, _ := files.ReadFile(name)
		a.mux.HandleFunc("GET "+pattern, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", contentType+"; charset=utf-8")
			_, _ = w.Write(content)
		})
	}
	serve("/{$}", "page/index.html", "text/html")
	serve(apiPrefix+"openapi.yaml", "openapi.yaml", "application/yaml")
	assets, _ := files.ReadDir("page")
	for _, asset := range assets {
		_, extension, _ := strings.Cut(asset.Name(), ".")
		if contentType := map[string]string{"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}[extension]; contentType != "" {
			serve("/page/"+asset.Name(), "page/"+asset.Name(), contentType)
		}
	}
}
