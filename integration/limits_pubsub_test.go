package integration

import (
	"strings"
	"testing"

	"github.com/lispms/lispms/wire"
)

func (r *router) subscriptionRequest(eid string) *wire.MapRequest {
	m := r.mapRequest(eid)
	m.HasIdentity, m.Identity, m.Queries[0].Subscribe = true, r.identity, true
	return m
}

// askToSubscribe returns the confirmation, or nil if a plain Map-Reply came instead.
func (r *router) askToSubscribe(eid string) (confirmation *wire.MapNotify) {
	r.t.Helper()
	request := r.subscriptionRequest(eid)
	r.exchange(request.Append(nil), func(b []byte) bool {
		var reply wire.MapReply
		if notify := new(wire.MapNotify); notify.Parse(b) == nil && notify.Nonce == request.Nonce {
			confirmation = notify
		}
		return confirmation != nil || reply.Parse(b) == nil && reply.Nonce == request.Nonce
	})
	return confirmation
}

func (r *router) acceptConfirmation(confirmation *wire.MapNotify) {
	r.t.Helper()
	if confirmation == nil {
		r.t.Fatal("the subscription was refused")
	}
	confirmation.Ack = true
	r.send(confirmation.Append(nil, wire.NewKey([]byte(pubsubSecret))))
}

func TestLimitsOfSubscriptions(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		limits, reason string
		xtrs           int
		acknowledges   bool
	}{
		{"subscriptions: 2", "subscription_limit", 3, true},
		{"subscriptions-per-xtr: 2", "xtr_limit", 1, true},
		{"pending-subscriptions: 2", "pending_limit", 3, false},
	} {
		t.Run(c.limits, func(t *testing.T) {
			s := serveLimited(t, "limits: {"+c.limits+"}")
			var r *router
			for n, prefix := range []string{"10.1.0.0/16", "10.2.0.0/16", "10.3.0.0/16"} {
				if n < c.xtrs {
					r = s.router(n + 1)
				}
				confirmation := r.askToSubscribe(prefix)
				if (confirmation != nil) != (n < 2) {
					t.Fatalf("request %d got the confirmation %v", n+1, confirmation)
				}
				if n < 2 && c.acknowledges {
					r.acceptConfirmation(confirmation)
					eventually(t, s.equals(n+1, "subscriptions"))
				}
			}
			eventually(t, s.reaches(1, "lispms_subscriptions_refused_total", c.reason))
			key, _, _ := strings.Cut(c.limits, ":")
			wantContains(t, succeed(t, "explain", "10.3.0.0/16", "--admin", s.admin.String()), "no subscription was made: limits."+key+" is reached")
		})
	}
}

// Requests that wait side by side must not pass a limit once all are acknowledged.
func TestLimitsOfSubscriptionsHoldForRequestsInFlight(t *testing.T) {
	t.Parallel()
	for limits, reason := range map[string]string{"subscriptions: 2": "subscription_limit", "subscriptions-per-xtr: 2": "xtr_limit"} {
		t.Run(limits, func(t *testing.T) {
			s := serveLimited(t, "limits: {"+limits+"}")
			r := s.router(1)
			for _, confirmation := range []*wire.MapNotify{r.askToSubscribe("10.1.0.0/16"), r.askToSubscribe("10.2.0.0/16"), r.askToSubscribe("10.3.0.0/16")} {
				if confirmation != nil {
					r.acceptConfirmation(confirmation)
				}
			}
			eventually(t, s.equals(0, "subscriptions_pending"))
			if err := s.equals(2, "subscriptions")(); err != nil {
				t.Fatal(err)
			}
			eventually(t, s.reaches(1, "lispms_subscriptions_refused_total", reason))
		})
	}
}

func TestLimitSubscribeRate(t *testing.T) {
	s := serveLimited(t, "limits: {subscribe-rate: 1}")
	eager := s.router(1)
	for n := range 20 {
		eager.send(eager.subscriptionRequest(hostNumber(n).String()).Append(nil))
	}
	eventually(t, s.reaches(1, "lispms_subscriptions_refused_total", "rate_limit"))
	eventually(t, s.reaches(1, "lispms_map_request_answers_total"))
	if s.routerAt("127.0.0.2", 2).askToSubscribe(allHosts) == nil {
		t.Error("another xTR was refused too")
	}
}

func TestLimitRemovals(t *testing.T) {
	s := serveLimited(t, "limits: {removals: 100}\ntimers: {registration: 100ms}")
	etr, slow := s.router(1).connect(), s.router(2)
	etr.discard()
	etr.write(etr.registrations(0, 2000))
	eventually(t, s.equals(2000, "prefixes"))
	slow.acceptConfirmation(slow.askToSubscribe(allHosts))
	eventually(t, s.equals(1, "subscriptions"))
	etr.tcp.Close()
	s.wantCounted(1, "subscriptions_ended_total", "removal_limit")
	s.waitFor("dropped a subscription", "removal_limit")
	eventually(t, s.equals(0, "subscriptions"))
}
