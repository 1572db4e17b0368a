package admin

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"runtime/pprof"
	"runtime/trace"
	"strconv"
	"time"
)

// serveProfile stands in for net/http/pprof, whose import would put profiles on
// the default mux of every program that embeds the server.
func serveProfile(w http.ResponseWriter, r *http.Request) {
	switch name := r.PathValue("name"); name {
	case "":
		fmt.Fprint(w, "profile\ntrace\n")
		for _, p := range pprof.Profiles() {
			fmt.Fprintln(w, p.Name())
		}
	case "profile":
		record(w, r, pprof.StartCPUProfile, pprof.StopCPUProfile)
	case "trace":
		record(w, r, trace.Start, trace.Stop)
	default:
		if p := pprof.Lookup(name); p != nil {
			debug, _ := strconv.Atoi(r.FormValue("debug"))
			_ = p.WriteTo(w, debug)
		} else {
			http.NotFound(w, r)
		}
	}
}

const maxProfileSeconds = 300

func record(w http.ResponseWriter, r *http.Request, start func(io.Writer) error, stop func()) {
	seconds, err := parseNumber(cmp.Or(r.FormValue("seconds"), "30"), 1, maxProfileSeconds)
	if err != nil {
		writeError(w, badRequest("seconds: %v", err))
		return
	}
	duration := time.Duration(seconds) * time.Second
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(duration + writeTimeout))
	if err := start(w); err != nil {
		writeError(w, err)
		return
	}
	defer stop()
	select {
	case <-time.After(duration):
	case <-r.Context().Done():
	}
}
