package sim

import (
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

func (f *fabric) logf(format string, args ...any) {
	if f.trace != nil {
		fmt.Fprintf(f.trace, "%9.4f %s\n", f.elapsed.Seconds(), fmt.Sprintf(format, args...))
	}
}

// traceDatagram and traceFrame end in a checksum, so that equal traces mean equal bytes.
func (f *fabric) traceDatagram(s *site, arrow, fate string, data []byte) {
	if f.trace != nil {
		f.logf("  %s %s %s %s #%08x", s.name, arrow, describeDatagram(data), fate, crc32.ChecksumIEEE(data))
	}
}

func (f *fabric) traceFrame(s *site, arrow string, frame *wire.Frame) {
	if f.trace != nil {
		f.logf("  %s %s %s #%08x", s.name, arrow, describeFrame(frame), crc32.ChecksumIEEE(frame.Data))
	}
}

func (f *fabric) traceChange(c *registration.Change) {
	if f.trace != nil {
		f.logf("table: %v by %s, now %s", c.Kind, f.routerOf(c.ETR).name, describeRecords(c.After.Record(c.EID)))
	}
}

func addresses(locators wire.Locators) (all []string) {
	for l := range locators.All() {
		all = append(all, l.Addr.String())
	}
	return all
}

func describeRecords(records ...wire.Record) string {
	var all []string
	for _, r := range records {
		switch {
		case r.TTL == 0:
			all = append(all, fmt.Sprint(r.EID, " none"))
		case len(r.Locators) == 0:
			all = append(all, fmt.Sprint(r.EID, " negative"))
		default:
			all = append(all, fmt.Sprint(r.EID, " at ", strings.Join(addresses(r.Locators), " ")))
		}
	}
	return "{" + strings.Join(all, ", ") + "}"
}

func parseRequest(data []byte) (request wire.MapRequest, ok bool) {
	var ecm wire.ECM
	ok = wire.TypeOf(data) == wire.TypeECM && ecm.Parse(data) == nil && request.Parse(ecm.Message) == nil
	return request, ok
}

func describeDatagram(data []byte) string {
	var (
		register wire.MapRegister
		notify   wire.MapNotify
		reply    wire.MapReply
	)
	request, isRequest := parseRequest(data)
	switch t := wire.TypeOf(data); {
	case t == wire.TypeMapRegister && register.Parse(data) == nil:
		return fmt.Sprintf("Map-Register %x %s", register.Nonce, describeRecords(register.Records...))
	case t == wire.TypeMapNotify && notify.Parse(data) == nil:
		return fmt.Sprintf("Map-Notify %x %s", notify.Nonce, describeRecords(notify.Records...))
	case t == wire.TypeMapNotifyAck && notify.Parse(data) == nil:
		return fmt.Sprintf("Map-Notify-Ack %x", notify.Nonce)
	case t == wire.TypeMapReply && reply.Parse(data) == nil:
		return fmt.Sprintf("Map-Reply %x %s", reply.Nonce, describeRecords(reply.Records...))
	case isRequest:
		q, name := request.Queries[0], "Map-Request"
		if q.Subscribe && request.ITRRLOCs[0].IsNone() {
			name = "unsubscribe"
		} else if q.Subscribe {
			name = "subscribe"
		}
		return fmt.Sprintf("%s %x %v", name, request.Nonce, q.EID)
	}
	return fmt.Sprintf("unreadable %x", data)
}

func describeFrame(f *wire.Frame) string {
	var (
		register     wire.MapRegister
		ack          wire.Prefix
		rejection    wire.Rejection
		refresh      wire.Refresh
		notification wire.MappingNotification
	)
	switch {
	case f.Type == wire.FrameRegistration && register.Parse(f.Data) == nil:
		return "Registration " + describeRecords(register.Records...)
	case f.Type == wire.FrameAck && ack.Parse(f.Data) == nil:
		return fmt.Sprint("Ack ", ack.EID)
	case f.Type == wire.FrameRejection && rejection.Parse(f.Data) == nil:
		return fmt.Sprint("Rejection ", rejection.Prefix.EID, ": ", rejection.Reason)
	case f.Type == wire.FrameRefresh && refresh.Parse(f.Data) == nil:
		return fmt.Sprint("Refresh, rejected only: ", refresh.RejectedOnly)
	case f.Type == wire.FrameMappingNotification && notification.Parse(f.Data) == nil:
		return "Mapping Notification " + describeRecords(notification.Record)
	}
	return fmt.Sprintf("unreadable frame %d %x", f.Type, f.Data)
}
