package xtr

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lispms/lispms/internal/etr"
	"github.com/lispms/lispms/wire"
)

// ETREventKind says what has happened. Each is reported when it begins, and not
// again while it lasts. More kinds may be added.
type ETREventKind string

// The events about a server.
const (
	ETRSessionUp     ETREventKind = "session-up"
	ETRSessionDown   ETREventKind = "session-down"   // with Cause
	ETRSessionFailed ETREventKind = "session-failed" // an attempt, with a new Cause
	ETRServerSilent  ETREventKind = "server-silent"
	ETRServerAnswers ETREventKind = "server-answers" // after a silence
	ETRServerError   ETREventKind = "server-error"   // an Error Notification, in Cause
)

// The events about an EID.
const (
	ETRRegistered   ETREventKind = "registered"
	ETRRejected     ETREventKind = "rejected"      // with Reason, which over UDP is 0
	ETRMoved        ETREventKind = "moved"         // to RLOCs, and no longer repeated
	ETRReturned     ETREventKind = "returned"      // the claim that had moved it has ended
	ETRMoreSpecific ETREventKind = "more-specific" // a part of one of our prefixes is at RLOCs
)

// ETREvent is something that happened between an ETR and one Map-Server.
type ETREvent struct {
	Kind   ETREventKind
	Server netip.AddrPort
	EID    wire.EID
	Reason wire.Reason
	RLOCs  []netip.Addr // every IP address in the new locators
	Cause  error
}

// String says what happened, and for a fault its likely causes.
func (e ETREvent) String() string {
	switch e.Kind {
	case ETRSessionUp:
		return fmt.Sprintf("session with %s is up", e.Server)
	case ETRSessionDown:
		return fmt.Sprintf("session with %s is down, registering over UDP until it is back: %v", e.Server, e.Cause)
	case ETRSessionFailed:
		return fmt.Sprintf("no session with %s, registering over UDP and trying again: %v", e.Server, e.Cause)
	case ETRServerSilent:
		return fmt.Sprintf("no answer from %s: it is down or unreachable, or the key, its ID or its algorithm is wrong, "+
			"or none of the EIDs is in one of its sites", e.Server)
	case ETRServerAnswers:
		return fmt.Sprintf("%s answers", e.Server)
	case ETRServerError:
		return fmt.Sprintf("%s did not understand us: %v", e.Server, e.Cause)
	case ETRRegistered:
		return fmt.Sprintf("%s registered with %s", e.EID, e.Server)
	case ETRRejected:
		if e.Reason == 0 {
			return fmt.Sprintf("%s rejected by %s, which left it out of its Map-Notify: "+
				"it is in no site of this key, or its locators are not allowed", e.EID, e.Server)
		}
		return fmt.Sprintf("%s rejected by %s: %s", e.EID, e.Server, e.Reason)
	case ETRMoved:
		return fmt.Sprintf("%s moved to %s, says %s; add it again to win it back", e.EID, e.where(), e.Server)
	case ETRReturned:
		return fmt.Sprintf("%s is ours again, says %s", e.EID, e.Server)
	case ETRMoreSpecific:
		return fmt.Sprintf("%s, inside one of our prefixes, is at %s, says %s", e.EID, e.where(), e.Server)
	}
	return string(e.Kind)
}

func (e ETREvent) where() string {
	if len(e.RLOCs) == 0 {
		return "another ETR"
	}
	return strings.Trim(fmt.Sprint(e.RLOCs), "[]")
}

func newETREvent(event etr.Event) ETREvent {
	kinds := [...]ETREventKind{
		etr.SessionUp: ETRSessionUp, etr.SessionDown: ETRSessionDown, etr.SessionFailed: ETRSessionFailed,
		etr.ServerSilent: ETRServerSilent, etr.ServerAnswers: ETRServerAnswers, etr.ServerError: ETRServerError,
		etr.Registered: ETRRegistered, etr.Rejected: ETRRejected,
		etr.Moved: ETRMoved, etr.Returned: ETRReturned, etr.MoreSpecific: ETRMoreSpecific,
	}
	e := ETREvent{Kind: kinds[event.Kind], Server: event.Server, EID: event.EID, Reason: event.Reason, Cause: event.Cause}
	if len(event.Locators) > 0 {
		e.RLOCs = locatorIPs(event.Locators)
	}
	return e
}

func locatorIPs(locators wire.Locators) (ips []netip.Addr) {
	for locator := range locators.All() {
		for ip := range locator.Addr.IPs() {
			ips = append(ips, ip)
		}
	}
	return ips
}

// etrEvents is the bounded queue between the protocol and ETRConfig.OnEvent.
type etrEvents struct {
	handle   func(ETREvent)
	limit    int
	sctpAuth bool
	wake     chan struct{}
	dropped  atomic.Uint64
	overdue  atomic.Bool // deliverWithin has passed

	mu    sync.Mutex
	queue []ETREvent
}

// serverEventReserve is room past the limit, which events about EIDs cannot take.
const serverEventReserve = 64

// deliverWithin bounds how long events are delivered once the protocol has stopped.
const deliverWithin = time.Second

func newETREvents(config *ETRConfig) *etrEvents {
	return &etrEvents{handle: config.OnEvent, limit: config.MaxEvents, sctpAuth: config.Session.SCTPKey.Secret != "", wake: make(chan struct{}, 1)}
}

func (q *etrEvents) push(event etr.Event) {
	if q.handle == nil {
		return
	}
	if q.sctpAuth && errors.Is(event.Cause, etr.ErrNoRefresh) {
		event.Cause = fmt.Errorf("%w (data vanishes like this when the SCTP-AUTH keys differ)", event.Cause)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	room := q.limit - len(q.queue)
	switch {
	case !event.EID.IsValid() && room > -serverEventReserve:
	case room <= 0, event.Kind == etr.Registered && room <= q.limit/2:
		q.dropped.Add(1)
		return
	}
	if q.queue = append(q.queue, newETREvent(event)); len(q.queue) == 1 {
		select {
		case q.wake <- struct{}{}:
		default:
		}
	}
}

// start delivers events until stop, which drops those that still wait after
// deliverWithin, and returns once no call of the handler runs.
func (q *etrEvents) start() (stop func()) {
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		var spare []ETREvent
		for {
			select {
			case <-q.wake:
				spare = q.deliver(spare)
			case <-done:
				q.deliver(nil)
				return
			}
		}
	})
	return func() {
		defer time.AfterFunc(deliverWithin, func() { q.overdue.Store(true) }).Stop()
		close(done)
		running.Wait()
	}
}

// deliver swaps the queue for spare, and returns the next spare.
func (q *etrEvents) deliver(spare []ETREvent) []ETREvent {
	q.mu.Lock()
	batch := q.queue
	q.queue = spare
	q.mu.Unlock()
	for i, event := range batch {
		if q.overdue.Load() {
			q.dropped.Add(uint64(len(batch) - i))
			break
		}
		q.handle(event)
	}
	if cap(batch) > defaultMaxEvents {
		return nil // A huge burst does not keep its memory.
	}
	return batch[:0]
}
