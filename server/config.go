package server

import (
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/wire"
)

// Config mirrors the configuration file, which docs/configuration.md describes
// key by key. Start from DefaultConfig. A zero timer or limit takes its default,
// and an empty address or folder means off.
type Config struct {
	Listen   Listen
	Admin    Admin
	State    State
	Cluster  Cluster
	Sessions Sessions
	Timers   Timers
	Sites    []Site
	Static   []StaticMapping
	Replies  Replies
	PubSub   PubSub
	LISPSec  LISPSec
	Limits   Limits
	TCP      TCP
	QUIC     QUIC
	SCTP     SCTP

	// Logger takes the server's log. The zero Logger discards it. Lines are written
	// under the server's lock, so its writer and hooks must not block or call the
	// Server.
	Logger zerolog.Logger
	// Source, if set, reads the configuration again for `lispms reload`.
	Source func() (Config, error)
}

// Listen holds addresses such as ":4342" or "192.0.2.1:4342". Port 0 picks a
// free one, which for TCP is the number that UDP got. The SCTP addresses with
// one port form one multi-homed endpoint.
type Listen struct {
	UDP, TCP, QUIC, SCTP []string
}

// Admin is the HTTP interface. An address beyond loopback needs a Token.
type Admin struct {
	Listen           string
	Token            Secret
	Certificate, Key string // PEM files; both or neither
	Pprof            bool
}

// State is what outlives the process.
type State struct {
	Dir string
}

// Cluster joins servers through etcd. Without endpoints the server is single.
type Cluster struct {
	Etcd             []string
	Node             string
	Prefix           string // of the keys in etcd
	Username         string
	Password         Secret
	CA               string // PEM file
	Certificate, Key string // PEM files; both or neither
	// Lease is how long after a node's death the others notice.
	Lease time.Duration
}

// Sessions says who may connect.
type Sessions struct {
	// AdmitAuthenticated also admits routers that do not set the r bit.
	AdmitAuthenticated bool
}

// Timers are the lifetimes of soft state.
type Timers struct {
	Registration time.Duration // of a UDP registration, and of a lost session's
	Admission    time.Duration // to connect after the UDP authentication
	DeadPeer     time.Duration // a silent, unreachable peer's session ends within this
}

// Secret is a string that hides when printed or marshalled.
type Secret string

const hiddenSecret = "(hidden)"

func (Secret) String() string { return hiddenSecret }

// GoString hides the secret from the %#v verb.
func (Secret) GoString() string { return hiddenSecret }

// MarshalText hides the secret.
func (Secret) MarshalText() ([]byte, error) { return []byte(hiddenSecret), nil }

// Key is a shared key. With no Algorithm it accepts all three. A Key without a
// Secret is unset.
type Key struct {
	ID        uint8
	Secret    Secret
	Algorithm wire.Algorithm
}

// Site is a set of prefixes and the keys that may register them.
type Site struct {
	Name     string
	Keys     []Key
	Prefixes []SitePrefix
	// AllowedLocators, unless empty, must contain every IP address of a locator.
	AllowedLocators []netip.Prefix
	// ProxyReply answers requests even for ETRs that did not set the P bit.
	ProxyReply bool
	// CheckNonce drops a UDP Map-Register whose nonce is not greater than the
	// ETR's last (RFC 9301, section 5.6).
	CheckNonce bool
	// UnsignedXTRID also accepts a MAC that does not cover the xTR-ID.
	UnsignedXTRID bool
}

// SitePrefix is a prefix that a site may register.
type SitePrefix struct {
	Prefix        wire.EID
	MoreSpecifics bool
}

// AllowsMoreSpecifics is MoreSpecifics, which any-mac and any-name imply.
func (p SitePrefix) AllowsMoreSpecifics() bool {
	return p.MoreSpecifics || p.Prefix.Bits() == 0 && !p.Prefix.IP().IsValid()
}

// StaticMapping is served while no ETR registers the same prefix.
type StaticMapping struct {
	Prefix   wire.EID
	TTL      time.Duration // whole minutes; 15 by default
	Locators []StaticLocator
}

// StaticLocator is a locator of a StaticMapping.
type StaticLocator struct {
	Address          netip.Addr
	Priority, Weight uint8
}

// Replies shapes what the server sends over UDP.
type Replies struct {
	Unregistered NegativeReply // inside a site prefix
	Outside      NegativeReply // outside every site
	// MTU is the largest IP packet that every path carries. Zero means unknown:
	// 576 bytes for IPv4 and 1280 for IPv6.
	MTU int
	// NotifyControlPort sends an ETR's Map-Notify to port 4342 instead of the
	// port that it registered from.
	NotifyControlPort bool
}

// NegativeReply is the answer for an EID without a mapping. Only the zero value
// as a whole takes the default.
type NegativeReply struct {
	TTL    time.Duration // whole minutes
	Action wire.Action
}

// PubSub is the policy for subscribers.
type PubSub struct {
	Key         Key           // shared by all subscribers that have none of their own
	Retransmit  time.Duration // the first wait for a Map-Notify-Ack
	GiveUp      time.Duration // how long a silent subscriber is retried
	Pace        time.Duration // the least time between Map-Notifies to one xTR; 0 for none
	SingleNonce bool          // one nonce per xTR-ID instead of per subscription
	Allow, Deny []wire.XTRID
	Subscribers []Subscriber
}

// Subscriber gives an xTR its own key and, with RLOCs and Prefixes,
// subscriptions that it need not ask for.
type Subscriber struct {
	XTRID    wire.XTRID
	Key      Key
	RLOCs    []netip.Addr
	Prefixes []wire.EID
}

// LISPSec holds the keys with which ITRs wrap their one-time keys (RFC 9303).
type LISPSec struct {
	Keys []Key
}

// Limits bound what peers can make the server hold or send. docs/limits.md says
// what happens past each.
type Limits struct {
	Sessions             int
	Admissions           int // authenticated ETRs that have yet to connect
	PrefixesPerSite      int
	PrefixesPerETR       int
	RegistrantsPerPrefix int
	Locators             int // in one mapping
	Subscriptions        int
	SubscriptionsPerXTR  int
	PendingSubscriptions int // not yet acknowledged
	SubscribeRate        int // subscription requests a second from one xTR-ID
	Removals             int // kept for one slow subscriber
	ReplyRate            int // Map-Replies a second to one address beyond loopback
	QueuedBytes          int // for one session
	History              int // changes in the journal
}

// TCP holds options of the TCP listeners.
type TCP struct {
	MSS  int
	Keys []TCPKey
}

// TCPKey authenticates the segments of the peers in a prefix.
type TCPKey struct {
	Peer   netip.Prefix
	Secret Secret
	// Algorithm is "md5" for TCP-MD5, or for TCP-AO "hmac-sha-1" (the default),
	// "aes-128-cmac" or "hmac-sha-256".
	Algorithm      string
	SendID, RecvID uint8
}

// QUIC names PEM files. Without a certificate the server makes its own.
type QUIC struct {
	Certificate, Key string
	ClientCA         string // if set, ETRs must show a certificate from it
}

// SCTP holds the key for SCTP-AUTH, which is off without a secret.
type SCTP struct {
	Key SCTPKey
}

// SCTPKey is a shared key of RFC 4895.
type SCTPKey struct {
	ID     uint16
	Secret Secret
}
