package main

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

const (
	// Unless all are asked for, so many events of one kind are printed in a while.
	etrLinesPerWhile = 20
	etrWhile         = 10 * time.Second
	// etrMaxEvents lets a million hosts' events wait for a slow reader of them all.
	etrMaxEvents = 1 << 22
)

// etrOutput prints what an ETR reports: EIDs to out, and servers to the log.
type etrOutput struct {
	out   io.Writer
	log   zerolog.Logger
	flags *etrFlags

	// Of the goroutine that takes events.
	printed  map[xtr.ETREventKind]int
	whileEnd time.Time

	// Of the goroutine that logs totals.
	last xtr.ETRStatus
}

// newETROutput makes itself the receiver of the configuration's events.
func newETROutput(out io.Writer, log zerolog.Logger, flags *etrFlags) *etrOutput {
	o := &etrOutput{out: out, log: log, flags: flags, printed: map[xtr.ETREventKind]int{}}
	flags.config.OnEvent = o.event
	if flags.json || flags.verbose {
		flags.config.MaxEvents = etrMaxEvents
	}
	return o
}

// etrEventJSON is a line of `lispms etr --json`.
type etrEventJSON struct {
	Time   time.Time        `json:"time"`
	Event  xtr.ETREventKind `json:"event"`
	Server netip.AddrPort   `json:"server"`
	EID    wire.EID         `json:"eid,omitzero"`
	Reason wire.Reason      `json:"reason,omitzero"`
	RLOCs  []netip.Addr     `json:"rlocs,omitempty"`
	Text   string           `json:"text"`
}

func (o *etrOutput) event(e xtr.ETREvent) {
	switch e.Kind {
	case xtr.ETRSessionUp, xtr.ETRServerAnswers:
		o.log.Info().Stringer("server", e.Server).Msg(e.String())
	case xtr.ETRSessionDown, xtr.ETRSessionFailed, xtr.ETRServerSilent, xtr.ETRServerError:
		o.log.Warn().Stringer("server", e.Server).Msg(e.String())
	case xtr.ETRRejected:
		if o.admit(e.Kind) {
			o.log.Warn().Stringer("server", e.Server).Stringer("eid", e.EID).Msg(e.String())
		}
	default:
		if !o.flags.json && o.admit(e.Kind) {
			fmt.Fprintln(o.out, printable(e.String()))
		}
	}
	if o.flags.json {
		_ = writeJSON(o.out, etrEventJSON{time.Now().UTC(), e.Kind, e.Server, e.EID, e.Reason, e.RLOCs, e.String()})
	}
}

// admit reports whether one more line about an EID may be printed.
func (o *etrOutput) admit(kind xtr.ETREventKind) bool {
	if o.flags.verbose {
		return true
	}
	if now := time.Now(); now.After(o.whileEnd) {
		o.whileEnd = now.Add(etrWhile)
		clear(o.printed)
	}
	if o.printed[kind]++; o.printed[kind] == etrLinesPerWhile+1 {
		o.log.Info().Msgf("more %q events follow, which only --verbose and --json print", kind)
	}
	return o.printed[kind] <= etrLinesPerWhile
}

// logTotals logs each server whose totals have changed since the last call.
func (o *etrOutput) logTotals(etr *xtr.ETR) {
	status := etr.Status()
	for i := range status.Servers {
		status.Servers[i].AckWait = 0 // Repeating changes no total.
		if s := status.Servers[i]; !slices.Contains(o.last.Servers, s) {
			o.log.Info().Stringer("server", s.Server).Str("state", string(s.State)).Stringer("transport", s.Transport).
				Int("registered", s.Registered).Int("pending", s.Pending).Int("rejected", s.Rejected).Int("moved", s.Moved).
				Int("withdrawing", s.Withdrawing).Stringer("xtr_id", status.XTRID).Msg("totals")
		}
	}
	o.logLostEvents(status)
	if status.Dropped.Unauthentic > 0 && o.last.Dropped.Unauthentic == 0 {
		o.log.Warn().Msg("a server has sent a Map-Notify that the key does not verify")
	}
	if status.Dropped.Unsent > 0 && o.last.Dropped.Unsent == 0 {
		o.log.Warn().Msg("the system refused to send a datagram: check the route to the server, and --source")
	}
	o.last = status
}

// logLostEvents warns of those dropped since the last totals, if all were asked for.
func (o *etrOutput) logLostEvents(status xtr.ETRStatus) {
	if lost := status.Dropped.Events - o.last.Dropped.Events; lost > 0 && (o.flags.json || o.flags.verbose) {
		o.log.Warn().Uint64("events", lost).Msg("the output is read too slowly, and events were dropped")
	}
}
