package main

import (
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/wire"
)

// columns is how one kind of item shows in a table.
type columns[T any] struct {
	header []string
	cells  func(T) []string
}

func (c columns[T]) print(w io.Writer, items []T) error {
	rows := newTable(w, c.header...)
	for _, item := range items {
		rows.row(c.cells(item)...)
	}
	return rows.flush()
}

// printSection prints a table under a title, unless it is empty.
func (c columns[T]) printSection(w io.Writer, title string, items []T) error {
	if len(items) == 0 {
		return nil
	}
	fmt.Fprintf(w, "\n%s:\n", title)
	return c.print(w, items)
}

func sessionColumns() columns[admin.Session] {
	return columns[admin.Session]{
		[]string{"ID", "PEER", "XTR-ID", "TRANSPORT", "UP", "IN/OUT", "PREFIXES", "BACKLOG", "RTT"},
		func(s admin.Session) []string {
			return []string{
				fmt.Sprint(s.ID), netip.AddrPortFrom(s.Peer, s.Port).String(), xtrIDCell(s.XTRID), s.Transport, ageCell(s.Since),
				fmt.Sprintf("%d/%d", s.MessagesIn, s.MessagesOut), fmt.Sprint(s.Prefixes), fmt.Sprintf("%dB", s.BacklogBytes), secondsCell(s.RTTSeconds),
			}
		},
	}
}

func closedSessionColumns() columns[admin.Session] {
	return columns[admin.Session]{
		[]string{"ID", "PEER", "XTR-ID", "TRANSPORT", "LASTED", "DOWN", "PREFIXES", "WHY"},
		func(s admin.Session) []string {
			return []string{
				fmt.Sprint(s.ID), netip.AddrPortFrom(s.Peer, s.Port).String(), xtrIDCell(s.XTRID), s.Transport,
				admin.Age(s.Closed.Sub(s.Since)), ageCell(s.Closed), fmt.Sprint(s.Prefixes), s.Explanation,
			}
		},
	}
}

func siteColumns() columns[admin.Site] {
	return columns[admin.Site]{
		[]string{"SITE", "CONFIGURED", "REGISTERED", "REFUSED"},
		func(s admin.Site) []string {
			var refused []string
			for _, cause := range slices.Sorted(maps.Keys(s.Refused)) {
				refused = append(refused, fmt.Sprintf("%s %d", cause, s.Refused[cause]))
			}
			return []string{s.Name, fmt.Sprint(s.Configured), fmt.Sprint(s.Registered), strings.Join(refused, ", ")}
		},
	}
}

func registrationColumns() columns[admin.Registration] {
	return columns[admin.Registration]{
		[]string{"SITE", "INSTANCE", "EID", "LOCATORS", "LAST REGISTERED BY", "TRANSPORT", "SINCE"},
		func(r admin.Registration) []string {
			who, transport := peerCell(r.Peer), r.Transport
			if others := len(r.Registrants) - 1; others > 0 {
				who += fmt.Sprintf(" (+%d)", others)
			}
			if len(r.Registrants) > 0 && r.Registrants[0].SessionLost {
				transport += " (no session here)"
			}
			return []string{r.Site, fmt.Sprint(r.Instance), r.EID.WithInstance(0).String(), admin.Addresses(r.Locators), who, transport, ageCell(r.Since)}
		},
	}
}

func subscriptionColumns() columns[admin.Subscription] {
	return columns[admin.Subscription]{
		[]string{"XTR-ID", "PEER", "INSTANCE", "EID", "STATE", "BACKLOG", "LAG", "LAST ACK", "SINCE"},
		func(s admin.Subscription) []string {
			return []string{
				xtrIDCell(s.XTRID), peerCell(s.Peer), fmt.Sprint(s.Instance), s.EID.WithInstance(0).String(), s.State,
				fmt.Sprint(s.Backlog), secondsCell(s.LagSeconds), ageCell(s.LastAck), ageCell(s.Since),
			}
		},
	}
}

func refusalColumns() columns[admin.Refusal] {
	return columns[admin.Refusal]{
		[]string{"LAST", "TIMES", "PEER", "EID", "SITE", "WHY"},
		func(r admin.Refusal) []string {
			return []string{ageCell(r.Last), fmt.Sprint(r.Count), peerCell(r.Peer), r.EID.String(), r.Site, r.Explanation}
		},
	}
}

func eventColumns() columns[admin.Event] {
	return columns[admin.Event]{
		[]string{"TIME", "EVENT", "EID", "WAS AT", "NOW AT", "ETR", "SITE"},
		func(e admin.Event) []string {
			if e.Conflict {
				e.Kind = "conflict"
			}
			return []string{
				e.Time.Local().Format(time.DateTime + ".000"), e.Kind, e.EID.String(),
				admin.Addresses(e.PreviousLocators), admin.Addresses(e.Locators), peerCell(e.Peer), e.Site,
			}
		},
	}
}

// The cells of zero values are empty.

func peerCell(addr netip.Addr) string {
	text, _ := addr.MarshalText()
	return string(text)
}

func xtrIDCell(id wire.XTRID) string {
	if id.IsZero() {
		return ""
	}
	return id.String()
}

func ageCell(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return admin.Age(time.Since(t))
}

func secondsCell(seconds float64) string {
	switch {
	case seconds == 0:
		return ""
	case seconds < 1:
		return fmt.Sprintf("%.2fms", 1000*seconds)
	}
	return admin.Age(time.Duration(seconds * float64(time.Second)))
}
