package xtr

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/transport"
	"github.com/lispms/lispms/wire"
)

// The ways in which a Map-Server can fail a request, for errors.Is.
var (
	ErrNoAnswer = errors.New("no answer")
	ErrWrongKey = errors.New("the answer does not verify with this key")
	ErrRefused  = errors.New("the subscription was refused")
)

// ResolveOptions tune Resolve. The zero value serves.
type ResolveOptions struct {
	Source  netip.Addr    // the local address; by default the system chooses
	Tries   int           // 3 by default
	Timeout time.Duration // of each try; a second by default
	// LISPSec, if it has a secret, wraps a one-time key (RFC 9303). Only a reply
	// that is signed with that is then accepted.
	LISPSec Key
}

// Resolution is the answer to a Map-Request.
type Resolution struct {
	// Mappings holds the records as they came: the longest match and perhaps
	// its more-specifics, or a negative one. There is at least one.
	Mappings []Mapping
	// From is the Map-Server, or the ETR to which it has forwarded the request.
	From      netip.AddrPort
	RoundTrip time.Duration // of the try that was answered
	Tries     int           // how many were sent
	Verified  bool          // by LISP-SEC
}

// Resolve asks a Map-Resolver for the mapping of an EID. A negative answer is no
// error, but a Mapping without locators. Silence is [ErrNoAnswer], and with
// LISP-SEC nothing but replies that fail their check is [ErrWrongKey].
func Resolve(ctx context.Context, server netip.AddrPort, eid wire.EID, options ResolveOptions) (Resolution, error) {
	if !eid.IsValid() || options.Tries < 0 || options.Timeout < 0 {
		return Resolution{}, errors.New("resolving needs a valid EID, and neither tries nor timeout may be negative")
	}
	conn, servers, err := listenFor([]netip.AddrPort{server}, options.Source, 0)
	if err != nil {
		return Resolution{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	r := resolver{conn: conn, server: servers[0], buffer: make([]byte, transport.MaxDatagram)}
	tries, timeout := cmp.Or(options.Tries, 3), cmp.Or(options.Timeout, time.Second)
	for range tries {
		resolution, err := r.try(newQuestion(eid, options.LISPSec), timeout)
		switch {
		case err == nil:
			return resolution, nil
		case ctx.Err() != nil:
			return Resolution{}, ctx.Err()
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return Resolution{}, fmt.Errorf("asking %s: %w", server, err)
		}
	}
	switch {
	case r.unverified != nil:
		return Resolution{}, fmt.Errorf("asking %s: %w: %w", server, ErrWrongKey, r.unverified)
	case options.LISPSec.Secret != "":
		return Resolution{}, fmt.Errorf("%w from %s in %s: it is down or unreachable, or has another LISP-SEC key", ErrNoAnswer, server, time.Duration(tries)*timeout)
	}
	return Resolution{}, fmt.Errorf("%w from %s in %s: it or the EID's ETR is down or unreachable", ErrNoAnswer, server, time.Duration(tries)*timeout)
}

func newQuestion(eid wire.EID, key Key) pubsub.Question {
	var nonce [8]byte
	rand.Read(nonce[:])
	q := pubsub.Question{Nonce: binary.BigEndian.Uint64(nonce[:]), EID: eid}
	if key.Secret != "" {
		q.Key, q.KeyID = wire.NewKey([]byte(key.Secret)), key.ID
		rand.Read(q.OTK[:])
	}
	return q
}

type resolver struct {
	conn       *net.UDPConn
	server     pubsub.Server
	buffer     []byte
	asked      []askedQuestion
	unverified error
}

type askedQuestion struct {
	pubsub.Question
	at time.Time
}

// try sends a question, and waits for the answer to it or to an earlier one.
func (r *resolver) try(q pubsub.Question, timeout time.Duration) (Resolution, error) {
	datagram, now := q.Append(nil, r.server), time.Now()
	r.asked = append(r.asked, askedQuestion{q, now})
	if _, err := r.conn.WriteToUDPAddrPort(datagram, r.server.Addr); err != nil {
		return Resolution{}, err
	}
	if err := r.conn.SetReadDeadline(now.Add(timeout)); err != nil {
		return Resolution{}, err
	}
	var reply wire.MapReply
	for {
		n, from, err := r.conn.ReadFromUDPAddrPort(r.buffer)
		if err != nil {
			return Resolution{}, err
		}
		if reply.Parse(r.buffer[:n]) != nil {
			continue
		}
		i := slices.IndexFunc(r.asked, func(q askedQuestion) bool { return q.Nonce == reply.Nonce })
		if i < 0 {
			continue
		}
		resolution := Resolution{From: unmapped(from), RoundTrip: time.Since(r.asked[i].at), Tries: len(r.asked), Verified: q.Key != nil}
		if err := r.asked[i].Verify(&reply); err != nil {
			r.unverified = err
			continue
		}
		if len(reply.Records) == 0 {
			return Resolution{}, fmt.Errorf("the Map-Reply from %s has no record", resolution.From)
		}
		for i := range reply.Records {
			resolution.Mappings = append(resolution.Mappings, mappingOf(&reply.Records[i]))
		}
		return resolution, nil
	}
}
