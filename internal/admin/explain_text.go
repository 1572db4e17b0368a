package admin

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lispms/lispms/internal/registration"
)

// Age writes a duration in its two largest units, such as 3m07s or 2d04h.
func Age(d time.Duration) string {
	switch s := int64(max(d, 0) / time.Second); {
	case s < 60:
		return fmt.Sprintf("%ds", s)
	case s < 3600:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case s < 86400:
		return fmt.Sprintf("%dh%02dm", s/3600, s/60%60)
	default:
		return fmt.Sprintf("%dd%02dh", s/86400, s/3600%24)
	}
}

// Count writes a number with its noun, such as "1 prefix" or "2 prefixes".
func Count(n int, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "x"):
		noun += "es"
	default:
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// Addresses lists locators for people.
func Addresses(locators []Locator) string {
	return join(locators, func(l Locator) string {
		if !l.Reachable {
			return l.Address + " (down)"
		}
		return l.Address
	})
}

func join[T any](items []T, text func(T) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = text(item)
	}
	return strings.Join(texts, ", ")
}

func place(locators []Locator) string {
	if len(locators) == 0 {
		return "no locator"
	}
	return Addresses(locators)
}

func (in *inquiry) ago(t time.Time) string { return Age(in.now.Sub(t)) + " ago" }

func (in *inquiry) summarize() {
	isRouter := len(in.Sessions)+in.registered+in.locates+in.subscribed+in.refusals > 0 || in.admitted
	if isRouter {
		in.sayRouter()
	}
	foreign := in.site == nil && in.otherSites == nil && in.Registration == nil
	if in.eid.IsValid() && (!isRouter || !foreign) {
		in.sayMapping()
		in.sayPolicy()
		in.saySubscribers()
	}
	in.sayRefusals()
	switch {
	case !foreign:
	case isRouter && in.eid.IsValid():
		in.say("As an EID, %s is outside every site.", in.eid)
	case !isRouter && in.router != Router{} && len(in.Refusals) == 0:
		in.say("No router %s is known: it has no session, registration, subscription or recent refusal. "+
			"If it is one, check its Map-Server address, the address that it sends from, and the path to this server's UDP port. "+
			"A subscriber with a wrong PubSub key looks like this too.", in.router)
	}
}

func (in *inquiry) sayMapping() {
	switch r := in.Registration; {
	case r == nil && in.negative.EID.IsValid() && in.inside == 0:
		in.say("%s is not registered. A Map-Request gets a negative reply for %s: %s, for %s.",
			in.eid, in.negative.EID, in.negative.Action, Count(int(in.negative.TTL), "minute"))
	case r == nil:
		in.say("%s is not registered.", in.eid)
	case r.EID == in.eid:
		in.say("%s is at %s.", in.eid, place(r.Locators))
		in.sayRegistrants(r)
	default:
		in.say("%s is not registered itself, but lies in %s, which is at %s.", in.eid, r.EID, place(r.Locators))
		in.sayRegistrants(r)
	}
	if in.inside > 0 {
		in.say("It contains %s with a mapping.", Count(in.inside, "more-specific prefix"))
	}
	// The old ETR's withdrawal follows most moves, and changes nothing.
	if i := slices.IndexFunc(in.History, func(e Event) bool { return e.EID == in.eid && !slices.Equal(e.Locators, e.PreviousLocators) }); i >= 0 {
		switch last := in.History[i]; {
		case last.Conflict:
			in.say("Conflict: %s and %s keep taking it from each other, last %s. Two hosts may have this address.",
				last.Router, Router{last.PreviousPeer, last.PreviousXTRID}, in.ago(last.Time))
		case len(last.Locators) > 0 && len(last.PreviousLocators) > 0 && place(last.Locators) != place(last.PreviousLocators):
			in.say("It moved from %s %s.", place(last.PreviousLocators), in.ago(last.Time))
		case len(last.Locators) == 0 && len(last.PreviousLocators) > 0:
			in.say("It was last at %s: %s %s.", place(last.PreviousLocators), last.Kind, in.ago(last.Time))
		}
	}
	for _, r := range in.Elsewhere {
		in.say("The same address is registered in another instance: %s is at %s.", r.EID, place(r.Locators))
	}
}

func (in *inquiry) sayRegistrants(r *Registration) {
	for i, each := range r.Registrants[:min(len(r.Registrants), explainLimit)] {
		line := "The configuration has a static mapping to " + place(each.Locators)
		if each.Transport != overStatic {
			var way string
			switch {
			case each.Node != "":
				way = fmt.Sprintf(" with cluster node %q", each.Node)
			case each.Transport != overUnknown:
				way = " over " + strings.ToUpper(each.Transport)
			}
			line = fmt.Sprintf("%s registered %s%s %s", each.Router, place(each.Locators), way, in.ago(each.Since))
		}
		switch {
		case len(r.Registrants) == 1:
		case i == 0:
			line += ", and wins as the latest"
		case each.Merge && r.Registrants[0].Merge:
			line += ", and its locators are merged in"
		default:
			line += ", and takes over if those before it go"
		}
		if each.SessionLost {
			line += "; no session with this server holds it (the ETR has lost one, or the server has restarted)"
		}
		if !each.Expires.IsZero() {
			line += "; this expires in " + Age(each.Expires.Sub(in.now)) + " unless repeated"
		}
		in.say("%s.", line)
	}
	if !r.ProxyReply {
		in.say("Map-Requests are forwarded to the ETR, which has not asked for proxy replies.")
	}
}

func (in *inquiry) sayPolicy() {
	if p := in.SitePrefix; p != nil {
		line := fmt.Sprintf("It matches %s of site %q, which takes key ID %s", p.Prefix, p.Site,
			join(in.site.Keys, func(k registration.Key) string { return fmt.Sprint(k.ID) }))
		if allowed := in.site.AllowedLocators; len(allowed) > 0 {
			line += " and only locators in " + strings.Trim(fmt.Sprint(allowed), "[]")
		}
		in.say("%s.", line)
	}
	switch in.cause {
	case 0:
	case registration.OtherInstance:
		in.say("A registration would be refused: %s, as %s.", in.cause.Explain(),
			join(in.otherSites[:min(len(in.otherSites), explainLimit)], func(p SitePrefix) string { return fmt.Sprintf("%s of site %q", p.Prefix, p.Site) }))
	default:
		in.say("A registration would be refused: %s.", in.cause.Explain())
	}
}

func (in *inquiry) saySubscribers() {
	switch {
	case in.subscribers == 0:
		in.say("Nobody is subscribed to it.")
	case in.subscribers > explainLimit:
		in.say("It is covered by more than %d subscriptions.", explainLimit)
	default:
		in.say("It is covered by %s.", Count(in.subscribers, "subscription"))
	}
}

func (in *inquiry) sayRouter() {
	if in.locates > 0 {
		in.say("%s is a locator of %s, registered from another address or configured.", in.router, Count(in.locates, "prefix"))
	} else {
		in.say("The router %s has %s.", in.router, Count(in.registered, "registration"))
	}
	live := 0
	for _, s := range in.Sessions {
		if s.State == stateLive {
			live++
			in.say("Session %d with %s has been up over %s for %s, with %s.",
				s.ID, s.Router, strings.ToUpper(s.Transport), Age(in.now.Sub(s.Since)), Count(s.Prefixes, "prefix"))
		}
	}
	switch {
	case live < len(in.Sessions):
		s := in.Sessions[live]
		in.say("Session %d closed %s: %s.", s.ID, in.ago(s.Closed), s.Explanation)
	case live == 0 && in.registered > 0:
		in.say("It has no session with this server.")
	}
	if live == 0 && in.admitted {
		in.say("It has authenticated over UDP and may open a session, but no connection has arrived.")
	}
	if in.subscribed > 0 {
		in.say("It has %s.", Count(in.subscribed, "subscription"))
	}
}

// sayRefusals tells the latest refusal of each router for each reason.
func (in *inquiry) sayRefusals() {
	for i, r := range in.Refusals {
		if slices.ContainsFunc(in.Refusals[:i], func(o Refusal) bool { return o.Router == r.Router && o.Reason == r.Reason }) {
			continue
		}
		if r.EID.IsValid() {
			in.say("Refused %s from %s %s: %s.", r.EID, r.Router, in.ago(r.Last), r.Explanation)
		} else {
			in.say("From %s, %s: %s.", r.Router, in.ago(r.Last), r.Explanation)
		}
	}
}
