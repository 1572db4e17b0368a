package xtr_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/internal/testenv"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

func TestResolve(t *testing.T) {
	f := startFabric(t)
	hosts := fabricHosts(2)
	f.register("192.0.2.1", hosts[0])
	for _, key := range []xtr.Key{{}, {ID: 1, Secret: "wrap"}} {
		for i, want := range []string{
			`[{"eid":"10.0.0.1/32","ttl":60,"action":"no-action","locators":[{"address":"192.0.2.1","priority":1,"weight":0,"reachable":true}]}]`,
			`[{"eid":"10.0.0.2/31","ttl":1,"action":"natively-forward","locators":[]}]`,
		} {
			r, err := xtr.Resolve(f.ctx, f.server, hosts[i], xtr.ResolveOptions{LISPSec: key, Timeout: time.Minute})
			got, _ := json.Marshal(r.Mappings)
			if err != nil || string(got) != want || r.From != f.server || r.Tries != 1 || r.RoundTrip <= 0 || r.Verified != (key.Secret != "") {
				t.Errorf("got %s, %+v, %v", got, r, err)
			}
		}
	}
}

// answerFromElsewhere plays a Map-Server that loses some requests and forwards
// the next to an ETR, which answers with reply under the request's nonce.
func answerFromElsewhere(t *testing.T, lose int, reply []byte) (server, etr netip.AddrPort) {
	in, out := bareSocket(t), bareSocket(t)
	background(t, func(ctx context.Context) error {
		defer context.AfterFunc(ctx, func() { in.Close() })()
		buffer := make([]byte, 1500)
		for ; ; lose-- {
			n, err := in.Read(buffer)
			if err != nil {
				return nil
			}
			var ecm wire.ECM
			var request wire.MapRequest
			if err := errors.Join(ecm.Parse(buffer[:n]), request.Parse(ecm.Message)); err != nil {
				return err
			}
			to := netip.AddrPortFrom(request.ITRRLOCs[0].IP(), ecm.Source.Port())
			for _, nonce := range []uint64{request.Nonce + 1, request.Nonce} {
				if binary.BigEndian.PutUint64(reply[4:], nonce); lose <= 0 || nonce != request.Nonce {
					_, _ = out.WriteToUDPAddrPort(reply, to)
				}
			}
		}
	})
	return addrOfSocket(in), addrOfSocket(out)
}

func TestResolveRetriesAndFails(t *testing.T) {
	host := fabricHosts(1)[0]
	reply := func() []byte {
		return (&wire.MapReply{Records: []wire.Record{{Prefix: wire.Prefix{EID: host}, TTL: 1}}}).Append(nil)
	}
	options := xtr.ResolveOptions{Timeout: 20 * time.Millisecond, Tries: 3000}
	server, etr := answerFromElsewhere(t, 2, reply())
	if r, err := xtr.Resolve(t.Context(), server, host, options); err != nil || r.Tries < 3 || r.From != etr {
		t.Errorf("after two losses: %+v, %v", r, err)
	}

	silent := addrOfSocket(bareSocket(t))
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := xtr.Resolve(ended, silent, host, options); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
	options.Tries = 2
	if _, err := xtr.Resolve(t.Context(), silent, host, options); !errors.Is(err, xtr.ErrNoAnswer) {
		t.Errorf("in silence: %v", err)
	}

	options.LISPSec = xtr.Key{Secret: "wrap"}
	server, _ = answerFromElsewhere(t, 0, reply())
	err := xtr.ErrNoAnswer
	for ; errors.Is(err, xtr.ErrNoAnswer) && options.Timeout < time.Minute; options.Timeout *= 2 {
		_, err = xtr.Resolve(t.Context(), server, host, options)
	}
	if !errors.Is(err, xtr.ErrWrongKey) {
		t.Errorf("with an unsigned reply: %v", err)
	}
}

func TestResolveRefusesAReplyWithoutRecords(t *testing.T) {
	server, _ := answerFromElsewhere(t, 0, new(wire.MapReply).Append(nil))
	r, err := xtr.Resolve(t.Context(), server, fabricHosts(1)[0], xtr.ResolveOptions{Timeout: time.Minute})
	if err == nil || !strings.Contains(err.Error(), "no record") {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestResolveReadsOpenOverlayRoutersReplies(t *testing.T) {
	lines, err := os.ReadFile(testenv.Vectors(t, "oor.jsonl"))
	if err != nil {
		t.Fatal(err)
	}
	replies := 0
	for line := range bytes.Lines(lines) {
		var vector struct {
			Name, Hex string
			Expect    struct {
				Type    string
				Records []struct {
					TTL      uint32
					Locators []struct{ Addr string }
				}
			}
		}
		if err := json.Unmarshal(line, &vector); err != nil {
			t.Fatal(err)
		}
		reply, err := hex.DecodeString(vector.Hex)
		if err != nil || vector.Expect.Type != "map-reply" {
			continue
		}
		replies++
		server, _ := answerFromElsewhere(t, 0, reply)
		r, err := xtr.Resolve(t.Context(), server, fabricHosts(1)[0], xtr.ResolveOptions{Timeout: time.Minute})
		want := vector.Expect.Records[0]
		if err != nil || r.Mappings[0].TTL != want.TTL || len(r.Mappings[0].Locators) != len(want.Locators) ||
			len(want.Locators) > 0 && placeOf(&r.Mappings[0]) != want.Locators[0].Addr {
			t.Errorf("%s: got %+v, %v", vector.Name, r, err)
		}
	}
	if replies == 0 {
		t.Error("the vectors hold no Map-Reply")
	}
}
