package admin

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// explainLimit bounds each list in an Explanation.
const explainLimit = 20

// inquiry gathers an Explanation. explain_text.go puts it into words.
type inquiry struct {
	*API
	Explanation
	ctx context.Context
	now time.Time
	err error // of ctx, once any step has met it

	eid         wire.EID // not valid if the subject is an xTR-ID
	cause       registration.Cause
	site        *registration.Site
	otherSites  []SitePrefix // that would take the address in another instance
	negative    wire.Record
	inside      int // mappings within eid, itself aside
	subscribers int // of eid

	router     Router // zero if the subject cannot be one
	registered int    // by the router
	locates    int    // prefixes that have the router's address as a locator
	admitted   bool
	subscribed int // the router's own subscriptions
	refusals   int // of the router
}

func (a *API) explain(ctx context.Context, q *query) (Explanation, error) {
	in := &inquiry{API: a, ctx: ctx, now: time.Now(), Explanation: Explanation{
		Query: q.subject, Elsewhere: []Registration{}, Sessions: []Session{}, Subscriptions: []Subscription{}, Refusals: []Refusal{}, History: []Event{},
	}}
	var notEID, notRouter error
	in.eid, notEID = wire.ParseEID(q.subject)
	in.router, notRouter = parseRouter(q.subject)
	if notEID != nil && notRouter != nil {
		return Explanation{}, badRequest("want an EID, or a router's address or xTR-ID: %v", notEID)
	}
	if notRouter == nil {
		in.aboutRouter()
	}
	if notEID == nil {
		in.aboutEID()
	}
	in.findRefusals()
	in.summarize()
	return in.Explanation, in.err
}

func (in *inquiry) countRegistrations(q query) int {
	end, err := in.registrations(in.ctx, &q, func(*Registration) {})
	in.note(err)
	return end.total
}

// list runs for an inquiry one of the listings whose items share nothing.
func list[T any](in *inquiry, find lister[T], q query) Listing[T] {
	q.limit = max(q.limit, explainLimit)
	items := []T{}
	end, err := find(in.ctx, &q, func(item *T) { items = append(items, *item) })
	in.note(err)
	return Listing[T]{items, end.total, end.next}
}

func (in *inquiry) note(err error) {
	if err != nil {
		in.err = err
	}
}

func (in *inquiry) say(format string, args ...any) {
	in.Summary = append(in.Summary, fmt.Sprintf(format, args...))
}

// longest returns the registration that a request for eid would get, or nil.
func (in *inquiry) longest(eid wire.EID) *Registration {
	var found prefixCopy
	in.options.Guard.Read(func() {
		if prefix, mapping := in.core.Table.Longest(eid); mapping != nil {
			found = copyPrefix(prefix, mapping, in.core.Table.Registrations(nil, prefix))
		}
	})
	if found.mapping == nil {
		return nil
	}
	return new(found.view(new(Registration)))
}

func (in *inquiry) aboutEID() {
	in.Registration = in.longest(in.eid)
	in.options.Guard.Read(func() {
		var prefix registration.SitePrefix
		if prefix, in.site = in.core.Table.SiteOf(in.eid); in.site != nil {
			in.SitePrefix = &SitePrefix{in.site.Name, prefix.Prefix, prefix.MoreSpecifics}
		}
		in.cause = in.core.Table.WouldRefuse(in.eid)
		in.negative, _ = in.core.Table.Negative(in.eid)
		for s := range in.core.Publisher.Covering(in.now, in.eid) {
			if in.subscribers++; in.subscribers > explainLimit {
				break
			}
			in.Subscriptions = append(in.Subscriptions, subscriptionOf(&s))
		}
	})
	in.WouldRefuse = in.cause.String()
	in.otherInstances()
	if !in.eid.IsHost() {
		in.inside = in.countRegistrations(query{prefix: in.eid})
		if in.Registration != nil && in.Registration.EID == in.eid {
			in.inside--
		}
	}
	if events := list(in, in.history, query{eid: in.eid}).Items; len(events) > 0 {
		in.History = events
	}
}

// otherInstances looks for the address where the operator may have meant it.
func (in *inquiry) otherInstances() {
	sites, err := in.allSites(in.ctx)
	in.note(err)
	seen := map[uint32]bool{in.eid.Instance(): true}
	for _, site := range sites {
		for _, p := range site.Prefixes {
			twin := in.eid.WithInstance(p.Prefix.Instance())
			if seen[twin.Instance()] || !p.Prefix.Contains(twin) || len(in.Elsewhere) == explainLimit {
				continue
			}
			seen[twin.Instance()] = true
			in.otherSites = append(in.otherSites, SitePrefix{site.Name, p.Prefix, p.MoreSpecifics})
			if r := in.longest(twin); r != nil && r.EID == twin {
				in.Elsewhere = append(in.Elsewhere, *r)
			}
		}
	}
}

func (in *inquiry) aboutRouter() {
	q := query{etr: in.router}
	sessions := list(in, in.sessions, query{etr: in.router, state: "all", limit: MaxLimit}).Items
	slices.Reverse(sessions)
	for _, state := range []string{stateLive, stateClosed} {
		for _, s := range sessions {
			if s.State == state && len(in.Sessions) < explainLimit {
				in.Sessions = append(in.Sessions, s)
			}
		}
	}
	in.note(eachOf(in, in.core.Table.ETRs(), func(etr *registration.ETR) {
		if q.takesRouter(routerOf(etr), nil) {
			in.registered += etr.Prefixes()
		}
	}))
	if addr := in.router.Peer; addr.IsValid() {
		in.options.Guard.Read(func() { in.admitted = in.core.Admits(addr) })
		// There are far fewer claims than prefixes, so most addresses cost no walk.
		locator := false
		in.note(eachOf(in, in.core.Table.Claims(), func(c *registration.Claim) { locator = locator || hasAddress(c.Locators, addr) }))
		if locator && in.registered == 0 {
			in.locates = in.countRegistrations(q)
		}
	}
	subscriptions := list(in, in.subscriptions, q)
	in.Subscriptions, in.subscribed = subscriptions.Items, subscriptions.Total
	in.History = list(in, in.history, q).Items
}

// eachOf visits the values of one of the table's maps under the lock, in slices.
func eachOf[T any](in *inquiry, values iter.Seq[T], visit func(T)) error {
	next, stop := iter.Pull(values)
	defer stop()
	return in.inSlices(in.ctx, func() {}, func() bool {
		for range sliceSize {
			value, ok := next()
			if !ok {
				return false
			}
			visit(value)
		}
		return true
	})
}

// findRefusals takes the router's, and those of records around or inside the EID
// in any instance.
func (in *inquiry) findRefusals() {
	all, err := in.allRefusals(in.ctx)
	in.note(err)
	q := query{etr: in.router}
	overlaps := func(r *mapserver.Refusal) bool {
		eid := r.EID.WithInstance(in.eid.Instance())
		return in.eid.IsValid() && eid.IsValid() && (eid == in.eid || r.EID.Contains(in.eid) || in.eid.Contains(r.EID))
	}
	for i := range all {
		r := &all[i]
		own := in.router != Router{} && q.takesRouter(Router{r.Peer, r.XTRID}, nil)
		if own {
			in.refusals++
		}
		if (own || overlaps(r)) && len(in.Refusals) < explainLimit {
			in.Refusals = append(in.Refusals, refusalOf(r))
		}
	}
}
