package server

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// ConfigError is one fault of a Config. It never holds a secret.
type ConfigError struct {
	Path    string // as the file spells it: sites[1].prefixes[0]
	Problem string
}

func (e *ConfigError) Error() string { return e.Path + ": " + e.Problem }

// Validate returns every fault of c as a *ConfigError, joined by errors.Join.
// It opens no file and no socket.
func (c Config) Validate() error {
	var v validator
	v.sockets(c.Listen, c.Admin)
	v.cluster(c.Cluster)
	v.duration("timers.registration", c.Timers.Registration, time.Millisecond, 30*day)
	v.duration("timers.admission", c.Timers.Admission, time.Millisecond, day)
	v.duration("timers.dead-peer", c.Timers.DeadPeer, time.Millisecond, day)
	v.sites(c.Sites)
	v.static(c.Static, c.withDefaults().Limits.Locators)
	v.replies(c.Replies)
	v.pubSub(c.PubSub)
	v.lispSec(c.LISPSec)
	v.limits(c.Limits)
	v.tcp(c.TCP)
	v.keyPair("quic", c.QUIC.Certificate, c.QUIC.Key)
	v.sctp(c.SCTP)
	return errors.Join(v.faults...)
}

const (
	day        = 24 * time.Hour
	maxNameLen = 255
)

type validator struct{ faults []error }

func (v *validator) failf(path, format string, args ...any) {
	v.faults = append(v.faults, &ConfigError{path, fmt.Sprintf(format, args...)})
}

func itemPath(list string, i int) string { return list + "[" + strconv.Itoa(i) + "]" }

// number and duration let zero pass, since it stands for the default.
func (v *validator) number(path string, n, least, most int) {
	if n != 0 && (n < least || n > most) {
		v.failf(path, "%d is out of range; want %d to %d", n, least, most)
	}
}

func (v *validator) duration(path string, d, least, most time.Duration) {
	if d != 0 && (d < least || d > most) {
		v.failf(path, "%v is out of range; want %v to %v", d, least, most)
	}
}

func (v *validator) ttl(path string, d time.Duration) {
	if d%time.Minute != 0 {
		v.failf(path, "%v is not a whole number of minutes, which is how LISP counts a TTL", d)
		return
	}
	v.duration(path, d, time.Minute, 365*day)
}

func (v *validator) name(path, name string) {
	switch {
	case strings.TrimSpace(name) == "":
		v.failf(path, "a name is required")
	case len(name) > maxNameLen:
		v.failf(path, "a name has at most %d bytes", maxNameLen)
	case !utf8.ValidString(name):
		v.failf(path, "%q is not UTF-8", name)
	}
}

func (v *validator) keyPair(section, certificate, key string) {
	switch {
	case certificate != "" && key == "":
		v.failf(section+".certificate", "needs its private key in %s.key", section)
	case certificate == "" && key != "":
		v.failf(section+".key", "needs its certificate in %s.certificate", section)
	}
}

func (v *validator) cluster(c Cluster) {
	v.duration("cluster.lease", c.Lease, time.Second, time.Hour)
	v.keyPair("cluster", c.Certificate, c.Key)
	if len(c.Etcd) == 0 {
		if c.Node != "" {
			v.failf("cluster.etcd", "node %q needs the address of etcd; a single server has no cluster section", c.Node)
		}
		return
	}
	for i, endpoint := range c.Etcd {
		switch {
		case strings.Contains(endpoint, "@"):
			v.failf(itemPath("cluster.etcd", i), "put credentials in cluster.username and cluster.password")
		case endpoint == "" || strings.ContainsAny(endpoint, " \t\n,"):
			v.failf(itemPath("cluster.etcd", i), "%q is not one address such as 127.0.0.1:2379", endpoint)
		}
	}
	switch {
	case c.Node == "":
		v.failf("cluster.node", "each server of a cluster needs a name of its own")
	case strings.Contains(c.Node, "/"):
		v.failf("cluster.node", "%q holds a slash, which parts the keys in etcd", c.Node)
	default:
		v.name("cluster.node", c.Node)
	}
	if (c.Username == "") != (c.Password == "") {
		v.failf("cluster.username", "give both a username and a password, or neither")
	}
}

func (v *validator) replies(r Replies) {
	v.negativeReply("replies.unregistered", r.Unregistered)
	v.negativeReply("replies.outside", r.Outside)
	v.number("replies.mtu", r.MTU, 576, 9000)
}

func (v *validator) negativeReply(path string, r NegativeReply) {
	v.ttl(path+".ttl", r.TTL)
	if r.Action > wire.DropAuthFailure {
		v.failf(path+".action", "%v is not an action of RFC 9301", r.Action)
	}
}

func (v *validator) limits(l Limits) {
	const most = math.MaxInt32
	v.number("limits.sessions", l.Sessions, 1, most)
	v.number("limits.admissions", l.Admissions, 1, most)
	v.number("limits.prefixes-per-site", l.PrefixesPerSite, 1, most)
	v.number("limits.prefixes-per-etr", l.PrefixesPerETR, 1, most)
	v.number("limits.registrants-per-prefix", l.RegistrantsPerPrefix, 1, math.MaxUint16)
	v.number("limits.locators", l.Locators, 1, math.MaxUint8)
	v.number("limits.subscriptions", l.Subscriptions, 1, most)
	v.number("limits.subscriptions-per-xtr", l.SubscriptionsPerXTR, 1, most)
	v.number("limits.pending-subscriptions", l.PendingSubscriptions, 1, most)
	v.number("limits.subscribe-rate", l.SubscribeRate, 1, 1e9)
	v.number("limits.removals", l.Removals, 1, most)
	v.number("limits.reply-rate", l.ReplyRate, 1, 1e9)
	v.number("limits.queued-bytes", l.QueuedBytes, 256<<10, 1<<30)
	v.number("limits.history", l.History, registration.MinJournalSize, 1<<24)
}
