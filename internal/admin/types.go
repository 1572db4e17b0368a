package admin

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/wire"
)

// The JSON of the API. openapi.yaml says what each field means.

// Listing is one page of items. Next is empty on the last.
type Listing[T any] struct {
	Items []T    `json:"items"`
	Total int    `json:"total"`
	Next  string `json:"next"`
}

// Router names an xTR. The configuration, which gives the static mappings, has neither field.
type Router struct {
	Peer  netip.Addr `json:"peer,omitzero"`
	XTRID wire.XTRID `json:"xtr_id,omitzero"`
}

func (r Router) String() string {
	switch {
	case r == Router{}:
		return "the configuration"
	case r.XTRID.IsZero():
		return r.Peer.String()
	case !r.Peer.IsValid():
		return r.XTRID.String()
	}
	return r.Peer.String() + " (xTR-ID " + r.XTRID.String() + ")"
}

type Status struct {
	Time          time.Time `json:"time"`
	Started       time.Time `json:"started"`
	Prefixes      int       `json:"prefixes"`
	Sessions      int       `json:"sessions"`
	Subscriptions int       `json:"subscriptions"`
	Accepted      uint64    `json:"accepted"`
	Refused       uint64    `json:"refused"`
	Moves         uint64    `json:"moves"`
	Conflicts     uint64    `json:"conflicts"`
	Requests      uint64    `json:"requests"`
}

type Session struct {
	ID uint64 `json:"id"`
	Router
	Port         uint16    `json:"port"`
	Transport    string    `json:"transport"`
	State        string    `json:"state"`
	Since        time.Time `json:"since"`
	MessagesIn   uint64    `json:"messages_in"`
	MessagesOut  uint64    `json:"messages_out"`
	Prefixes     int       `json:"prefixes"`
	BacklogBytes int       `json:"backlog_bytes"`
	RTTSeconds   float64   `json:"rtt_seconds,omitzero"`
	Closed       time.Time `json:"closed,omitzero"`
	Reason       string    `json:"reason,omitzero"`
	Explanation  string    `json:"explanation,omitzero"`
}

type Site struct {
	Name            string            `json:"name"`
	Prefixes        []SitePrefix      `json:"prefixes"`
	AllowedLocators []netip.Prefix    `json:"allowed_locators"`
	Configured      int               `json:"configured"`
	Registered      int               `json:"registered"`
	Refused         map[string]uint64 `json:"refused"`
}

type SitePrefix struct {
	Site          string   `json:"site,omitzero"` // left out inside a Site
	Prefix        wire.EID `json:"prefix"`
	MoreSpecifics bool     `json:"more_specifics"`
}

type Locator struct {
	Address   string `json:"address"`
	Priority  uint8  `json:"priority"`
	Weight    uint8  `json:"weight"`
	Reachable bool   `json:"reachable"`
}

// Registration is a prefix with its mapping. Router, Transport and Since are the winner's.
type Registration struct {
	EID        wire.EID  `json:"eid"`
	Instance   uint32    `json:"instance"`
	Site       string    `json:"site,omitzero"`
	Locators   []Locator `json:"locators"`
	TTL        uint32    `json:"ttl"`
	ProxyReply bool      `json:"proxy_reply"`
	Router
	Transport   string       `json:"transport"`
	Since       time.Time    `json:"since,omitzero"`
	Registrants []Registrant `json:"registrants"`
}

type Registrant struct {
	Router
	Transport   string    `json:"transport"`
	Since       time.Time `json:"since,omitzero"`
	Locators    []Locator `json:"locators"`
	Merge       bool      `json:"merge,omitzero"`
	Expires     time.Time `json:"expires,omitzero"`
	SessionLost bool      `json:"session_lost,omitzero"`
	Node        string    `json:"node,omitzero"`
}

type Subscription struct {
	Router
	EID        wire.EID     `json:"eid"`
	Instance   uint32       `json:"instance"`
	RLOCs      []netip.Addr `json:"rlocs"`
	State      string       `json:"state"`
	Configured bool         `json:"configured"`
	LISPSec    bool         `json:"lisp_sec"`
	Backlog    int          `json:"backlog"`
	LagSeconds float64      `json:"lag_seconds"`
	RTTSeconds float64      `json:"rtt_seconds,omitzero"`
	Since      time.Time    `json:"since"`
	LastAck    time.Time    `json:"last_ack,omitzero"`
}

type Refusal struct {
	Router
	EID         wire.EID  `json:"eid,omitzero"`
	Site        string    `json:"site,omitzero"`
	Reason      string    `json:"reason"`
	Explanation string    `json:"explanation"`
	Count       uint64    `json:"count"`
	First       time.Time `json:"first"`
	Last        time.Time `json:"last"`
}

// Event is a change of one registration. Router is whose it is, and Locators is
// the prefix's mapping afterwards.
type Event struct {
	Seq      uint64    `json:"seq"`
	Time     time.Time `json:"time"`
	Kind     string    `json:"kind"`
	EID      wire.EID  `json:"eid"`
	Instance uint32    `json:"instance"`
	Site     string    `json:"site,omitzero"`
	Router
	Locators         []Locator  `json:"locators"`
	PreviousLocators []Locator  `json:"previous_locators"`
	PreviousPeer     netip.Addr `json:"previous_peer,omitzero"`
	PreviousXTRID    wire.XTRID `json:"previous_xtr_id,omitzero"`
	Conflict         bool       `json:"conflict"`
	Remote           bool       `json:"remote,omitzero"`
}

// Gap tells a follower how many changes left the journal before it read them.
type Gap struct {
	Missed uint64 `json:"missed"`
}

// Explanation is what the server knows of an EID or a router. An address may be both.
type Explanation struct {
	Query         string         `json:"query"`
	Summary       []string       `json:"summary"`
	SitePrefix    *SitePrefix    `json:"site_prefix,omitzero"`
	WouldRefuse   string         `json:"would_refuse,omitzero"`
	Registration  *Registration  `json:"registration,omitzero"`
	Elsewhere     []Registration `json:"elsewhere"`
	Sessions      []Session      `json:"sessions"`
	Subscriptions []Subscription `json:"subscriptions"`
	Refusals      []Refusal      `json:"refusals"`
	History       []Event        `json:"history"`
}

type Reloaded struct {
	Sites int `json:"sites"`
}

type Refreshed struct {
	Sessions int `json:"sessions"`
}

type Cleared struct {
	Cleared int `json:"cleared"`
}
