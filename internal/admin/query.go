package admin

import (
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/lispms/lispms/wire"
)

// Sizes of a page.
const (
	defaultLimit = 1000
	MaxLimit     = 10_000
)

// query holds the parameters of any route. What is zero was not given.
type query struct {
	eid         wire.EID // exactly this
	prefix      wire.EID // or anything inside this
	instance    uint32
	hasInstance bool
	site        string
	etr         Router // one of its fields
	kinds       []string
	state       string
	family      wire.EID // the whole of one
	session     uint64
	subject     string
	all         bool
	rejected    bool

	recent, limit int
	cursor        cursor
}

// parseQuery refuses what it does not know, so that a misspelt filter never
// widens a request.
func parseQuery(raw string, known []string) (*query, error) {
	values, err := url.ParseQuery(raw)
	if err != nil {
		return nil, badRequest("%v", err)
	}
	q := &query{limit: defaultLimit}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		switch {
		case known == nil:
			return nil, badRequest("unknown parameter %q: this route takes none", name)
		case !slices.Contains(known, name):
			return nil, badRequest("unknown parameter %q: this route takes %s", name, strings.Join(known, ", "))
		case len(values[name]) > 1:
			return nil, badRequest("%s is given more than once", name)
		}
		if err := q.set(name, values.Get(name)); err != nil {
			return nil, badRequest("%s: %v", name, err)
		}
	}
	for _, eid := range []*wire.EID{&q.eid, &q.prefix, &q.family} {
		if q.hasInstance && eid.IsValid() {
			if eid.Instance() != 0 && eid.Instance() != q.instance {
				return nil, badRequest("%s is not in instance %d", eid, q.instance)
			}
			*eid = eid.WithInstance(q.instance)
		}
	}
	return q, nil
}

// Kinds returns what the history can be filtered by.
func Kinds() []string {
	return []string{"registered", "moved", "updated", "withdrawn", "expired", "revoked", conflictKind}
}

const conflictKind = "conflict"

func (q *query) set(name, text string) (err error) {
	if text == "" && name != "cursor" {
		return errors.New("has no value")
	}
	var n uint64
	switch name {
	case "eid":
		q.eid, err = wire.ParseEID(text)
	case "prefix":
		q.prefix, err = wire.ParseEID(text)
	case "instance":
		n, err = parseNumber(text, 0, math.MaxUint32)
		q.instance, q.hasInstance = uint32(n), true
	case "site":
		q.site = text
	case "etr":
		q.etr, err = parseRouter(text)
	case "kind":
		q.kinds = strings.Split(text, ",")
		for _, kind := range q.kinds {
			err = errors.Join(err, oneOf(kind, Kinds()...))
		}
	case "state":
		q.state, err = text, oneOf(text, stateLive, stateClosed, "all")
	case "family":
		if err = oneOf(text, "ipv4", "ipv6", "mac", "name"); err == nil {
			q.family, err = wire.ParseEID(map[string]string{"ipv4": "0.0.0.0/0", "ipv6": "::/0", "mac": "any-mac", "name": "any-name"}[text])
		}
	case "session":
		q.session, err = parseNumber(text, 1, math.MaxInt64)
	case "q":
		q.subject = strings.TrimSpace(text)
	case "all":
		q.all, err = text == "true", oneOf(text, "true", "false")
	case "rejected":
		q.rejected, err = text == "true", oneOf(text, "true", "false")
	case "recent":
		n, err = parseNumber(text, 0, math.MaxInt64)
		q.recent = int(min(n, MaxLimit))
	case "limit":
		n, err = parseNumber(text, 1, math.MaxInt64)
		q.limit = int(min(n, MaxLimit))
	case "cursor":
		q.cursor, err = parseCursor(text)
	}
	return err
}

func oneOf(text string, choices ...string) error {
	if slices.Contains(choices, text) {
		return nil
	}
	return fmt.Errorf("%q is not one of %s", text, strings.Join(choices, ", "))
}

func parseNumber(text string, least, most uint64) (uint64, error) {
	n, err := strconv.ParseUint(text, 10, 64)
	switch {
	case err == nil && n >= least && n <= most:
		return n, nil
	case most >= math.MaxInt:
		return 0, fmt.Errorf("%q is not a number of at least %d", text, least)
	}
	return 0, fmt.Errorf("%q is not a number from %d to %d", text, least, most)
}

func parseRouter(text string) (Router, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return Router{Peer: addr.Unmap()}, nil
	}
	if id, err := wire.ParseXTRID(text); err == nil && !id.IsZero() {
		return Router{XTRID: id}, nil
	}
	return Router{}, fmt.Errorf("%q is neither an IP address nor an xTR-ID of 32 hex digits", text)
}

// filters reports whether the query leaves anything out.
func (q *query) filters() bool {
	return q.eid.IsValid() || q.prefix.IsValid() || q.hasInstance || q.site != "" || q.etr != Router{}
}

func (q *query) takesEID(eid wire.EID) bool {
	return (!q.eid.IsValid() || q.eid == eid) && (!q.prefix.IsValid() || q.prefix.Contains(eid)) &&
		(!q.hasInstance || eid.IsValid() && q.instance == eid.Instance())
}

func (q *query) takesSite(site string) bool { return q.site == "" || q.site == site }

// takesRouter knows a router by its address, its xTR-ID or any of its locators.
func (q *query) takesRouter(r Router, locators wire.Locators) bool {
	if q.etr.Peer.IsValid() {
		return q.etr.Peer == r.Peer || hasAddress(locators, q.etr.Peer)
	}
	return q.etr.XTRID.IsZero() || q.etr.XTRID == r.XTRID
}

func hasAddress(locators wire.Locators, addr netip.Addr) bool {
	for l := range locators.All() {
		for ip := range l.Addr.IPs() {
			if ip == addr {
				return true
			}
		}
	}
	return false
}

// cursor is the first item of a later page. It carries the first page's total,
// so that a filtered dump counts the table once and not for every page.
type cursor struct {
	given  bool
	total  int
	number uint64
	xtrID  wire.XTRID
	eid    wire.EID
}

func (c cursor) String() string {
	return base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, "%d %d %x %s", c.total, c.number, c.xtrID[:], c.eid))
}

func parseCursor(text string) (cursor, error) {
	if text == "" {
		return cursor{}, nil
	}
	decoded, err := base64.RawURLEncoding.DecodeString(text)
	if fields := strings.SplitN(string(decoded), " ", 4); err == nil && len(fields) == 4 {
		total, badTotal := parseNumber(fields[0], 0, math.MaxInt)
		number, badNumber := strconv.ParseUint(fields[1], 10, 64)
		c := cursor{given: true, total: int(total), number: number}
		if errors.Join(badTotal, badNumber, c.xtrID.UnmarshalText([]byte(fields[2])), c.eid.UnmarshalText([]byte(fields[3]))) == nil {
			return c, nil
		}
	}
	return cursor{}, errors.New(`is not the "next" of an earlier page`)
}
