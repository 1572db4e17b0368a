package mapserver

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// Control handles a datagram that Resolver.Answer has passed on, as it may
// change the table or a subscription.
func (c *Core) Control(now time.Time, d *transport.Datagram) {
	switch wire.TypeOf(d.Data) {
	case wire.TypeMapRegister:
		c.mapRegister(now, d)
	case wire.TypeMapNotifyAck:
		c.mapNotifyAck(now, d)
	default:
		c.subscribe(now, d)
	}
}

func (c *Core) mapRegister(now time.Time, d *transport.Datagram) {
	m, from := &c.register, d.Remote.Addr()
	if err := m.Parse(d.Data); err != nil {
		c.Drop(now, Malformed, from, err)
		return
	}
	if len(m.Records) == 0 {
		c.Drop(now, NoRecords, from, nil)
		return
	}
	c.counts.mapRegisters++
	c.warmRecords(m.Records)
	c.Table.RegisterUDP(now, m, registration.Arrival{From: d.Remote, Local: d.Local}, func() bool { return c.admit(now, from, m) })
}

// maxWithoutR bounds Core.withoutR, which only serves to explain a refusal.
const maxWithoutR = 1 << 14

// admit lets the sender of an authentic Map-Register connect, if it may.
func (c *Core) admit(now time.Time, from netip.Addr, m *wire.MapRegister) bool {
	until := now.Add(c.config.AdmissionTime)
	switch {
	case !c.config.OffersSessions:
	case !m.Reliable && !c.config.AdmitAuthenticated:
		if len(c.withoutR) == maxWithoutR {
			clear(c.withoutR)
		}
		c.withoutR[from] = until
	case c.admissions.Grant(from, m.Identity, until, c.config.MaxAdmissions):
		return true
	default:
		c.turnAway(now, TooManyAdmissions, from)
	}
	return false
}

func (c *Core) mapNotifyAck(now time.Time, d *transport.Datagram) {
	m := &c.notify
	if err := m.Parse(d.Data); err != nil {
		c.Drop(now, Malformed, d.Remote.Addr(), err)
	} else if !c.Table.Acknowledged(m) && !c.Publisher.Ack(now, m, d.Remote) {
		c.Drop(now, UnexpectedAck, d.Remote.Addr(), nil)
	}
}

// subscribe gives the records with the N bit to the publisher, and answers the
// rest, and those that it refuses, as any Map-Request.
func (c *Core) subscribe(now time.Time, d *transport.Datagram) {
	r := c.resolver
	if !r.parse(now, d) {
		return
	}
	request := pubsub.Request{Message: &r.request, Source: d.Remote, Local: d.Local, Port: r.port, Secured: r.ecm.HasSecurity, OTK: r.otk}
	if request.Secured {
		request.Wrapping = c.wrapping[r.ecm.Security.KeyID].configured
	}
	refused, why := c.Publisher.Subscribe(now, &request)
	if why != pubsub.NotRefused {
		refusal := Refusal{Last: now, Peer: d.Remote.Addr(), XTRID: r.request.Identity.XTRID, Reason: why.String(), Explanation: "no subscription was made: " + why.Explain()}
		if len(refused) > 0 {
			refusal.EID = refused[0].EID
		}
		c.refusals.add(refusal)
	}
	plain := append([]wire.Query(nil), refused...)
	for _, q := range r.request.Queries {
		if !q.Subscribe {
			plain = append(plain, q)
		}
	}
	if len(plain) > 0 {
		r.answer(now, d, plain)
	}
	r.Flush()
}
