package wire

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/lispms/lispms/internal/testenv"
)

type vector struct {
	Name, Hex, Key string
	Expect         map[string]any
}

func eachVector(t *testing.T, file string, check func(t *testing.T, v vector, b []byte)) {
	text, err := os.ReadFile(testenv.Vectors(t, file))
	if err != nil || len(text) == 0 {
		t.Fatalf("%s is empty: %v", file, err)
	}
	for line := range bytes.Lines(text) {
		var v vector
		if err := json.Unmarshal(line, &v); err != nil {
			t.Fatal(err)
		}
		t.Run(v.Name, func(t *testing.T) { check(t, v, unhex(t, v.Hex)) })
	}
}

// decoded is any datagram, parsed.
type decoded struct {
	ecm      *ECM
	request  *MapRequest
	register *MapRegister
	signed   *Signed
	nonce    uint64
	records  []Record
}

func decode(t *testing.T, b []byte) (d decoded) {
	var err error
	switch TypeOf(b) {
	case TypeECM:
		ecm := new(ECM)
		if err = ecm.Parse(b); err == nil {
			d = decode(t, ecm.Message)
			d.ecm = ecm
		}
	case TypeMapRequest:
		d.request = new(MapRequest)
		err = d.request.Parse(b)
	case TypeMapReply:
		var m MapReply
		err = m.Parse(b)
		d.nonce, d.records = m.Nonce, m.Records
	case TypeMapRegister:
		d.register = new(MapRegister)
		err, d.signed = d.register.Parse(b), &d.register.Signed
	default:
		var m MapNotify
		err, d.signed = m.Parse(b), &m.Signed
	}
	if err != nil {
		t.Fatal(err)
	}
	if d.signed != nil {
		d.nonce, d.records = d.signed.Nonce, d.signed.Records
	} else if d.request != nil {
		d.nonce = d.request.Nonce
	}
	return d
}

// tsharkFields names what was parsed as tshark does.
func tsharkFields(b []byte, d decoded) map[string]any {
	fields := map[string]any{}
	add := func(name, format string, value any) {
		if old, ok := fields[name]; ok {
			format = old.(string) + "," + format
		}
		fields[name] = fmt.Sprintf(format, value)
	}
	addEID := func(stem string, p Prefix) {
		if p.wrapped() {
			add("lcaf.iid", "%d", p.EID.Instance())
			stem = "lcaf.iid"
		}
		add(stem+map[Family]string{IPv4: ".ipv4", IPv6: ".ipv6"}[p.EID.Family()], "%s", p.EID.IP().Addr())
	}
	add("type", "%d", TypeOf(b))
	add("nonce", "0x%016x", d.nonce)
	if d.ecm != nil {
		add("type", "%d", TypeOf(d.ecm.Message))
	}
	if d.request != nil {
		add("records", "%d", len(d.request.Queries))
		for _, q := range d.request.Queries {
			addEID("mreq.record.prefix", q.Prefix)
		}
		if d.request.hasAttached {
			d.records = []Record{d.request.attached}
		}
	} else {
		add("records", "%d", len(d.records))
	}
	for _, r := range d.records {
		add("mapping.ttl", "%d", r.TTL)
		add("mapping.eid.masklen", "%d", r.EID.Bits())
		addEID("mapping.eid", r.Prefix)
		for l := range r.Locators.All() {
			add("loc.locator", "%s", l.Addr)
		}
	}
	if s := d.signed; s != nil {
		add("keyid", "0x%04x", int(s.Auth.KeyID)<<8|int(s.Auth.Algorithm))
		add("authlen", "%d", s.Auth.Length)
		if s.HasIdentity {
			add("xtrid", "%s", s.Identity.XTRID)
			add("siteid", "%016x", s.Identity.SiteID)
		}
	}
	return fields
}

// clearHostBits gives tshark's addresses as we hold them.
func clearHostBits(expect map[string]any) {
	for _, name := range []string{"mapping.eid.ipv4", "mapping.eid.ipv6"} {
		if list, ok := expect[name].(string); ok {
			addrs, lengths := strings.Split(list, ","), strings.Split(expect["mapping.eid.masklen"].(string), ",")
			for i := range addrs {
				var length int
				_, _ = fmt.Sscan(lengths[i], &length)
				addrs[i] = MustParseEID(addrs[i]).Truncate(length).IP().Addr().String()
			}
			expect[name] = strings.Join(addrs, ",")
		}
	}
}

func TestVectors_Datagrams(t *testing.T) {
	eachVector(t, "datagrams.jsonl", func(t *testing.T, v vector, b []byte) {
		d := decode(t, b)
		got := tsharkFields(b, d)
		if v.Key != "" {
			got["hmac"] = map[bool]string{true: "valid", false: "invalid"}[d.signed.Verify(NewKey([]byte(v.Key)))]
		}
		if clearHostBits(v.Expect); !reflect.DeepEqual(got, v.Expect) {
			t.Errorf("got  %v\nwant %v", got, v.Expect)
		}
	})
}

type object = map[string]any

func bit(set bool) int { return int(flag(set, 1)) }

func eidObject(p Prefix) object {
	o := object{"addr": p.EID.IP().Addr(), "mask_len": p.EID.Bits()}
	if p.wrapped() {
		o["iid"] = p.EID.Instance()
	}
	return o
}

// oorFields names what was parsed as oor.jsonl does.
func oorFields(d decoded) object {
	o := object{"nonce": fmt.Sprintf("%016x", d.nonce)}
	var list []object
	if d.ecm != nil {
		for _, q := range d.request.Queries {
			list = append(list, eidObject(q.Prefix))
			list[len(list)-1]["N"] = bit(q.Subscribe)
		}
		var rlocs []string
		for _, rloc := range d.request.ITRRLOCs {
			rlocs = append(rlocs, rloc.String())
		}
		o["eids"], o["itr_rlocs"] = list, rlocs
		return object{
			"inner": o, "inner_src": d.ecm.Source.Addr(), "inner_dst": d.ecm.Destination.Addr(),
			"inner_sport": d.ecm.Source.Port(), "inner_dport": d.ecm.Destination.Port(),
		}
	}
	for _, r := range d.records {
		locators := []object{}
		for l := range r.Locators.All() {
			locators = append(locators, object{
				"addr": l.Addr.String(), "priority": l.Priority, "weight": l.Weight, "mpriority": l.MulticastPriority,
				"mweight": l.MulticastWeight, "L": bit(l.Local), "p": bit(l.Probed), "R": bit(l.Reachable),
			})
		}
		list = append(list, object{"eid": eidObject(r.Prefix), "ttl": r.TTL, "action": r.Action, "A": bit(r.Authoritative), "locators": locators})
	}
	if o["records"] = list; d.signed != nil {
		o["key_id"], o["alg_id"], o["auth_len"], o["I"] = d.signed.Auth.KeyID, d.signed.Auth.Algorithm, d.signed.Auth.Length, bit(d.signed.HasIdentity)
	}
	if d.register != nil {
		o["proxy_reply"], o["want_map_notify"] = bit(d.register.Proxy), bit(d.register.WantNotify)
	}
	return o
}

// withoutNotes removes what the codec has no field for.
func withoutNotes(value any) any {
	switch v := value.(type) {
	case object:
		for _, name := range []string{"type", "first_word", "tshark", "hmac_covers", "iid_mask_len", "inner_udp_checksum", "source_eid"} {
			delete(v, name)
		}
		for _, inner := range v {
			withoutNotes(inner)
		}
	case []any:
		for _, inner := range v {
			withoutNotes(inner)
		}
	}
	return value
}

func TestVectors_OpenOverlayRouter(t *testing.T) {
	eachVector(t, "oor.jsonl", func(t *testing.T, v vector, b []byte) {
		d, key := decode(t, b), NewKey([]byte(v.Key))
		got, _ := json.Marshal(oorFields(d))
		if want, _ := json.Marshal(withoutNotes(v.Expect)); !bytes.Equal(got, want) {
			t.Errorf("got  %s\nwant %s", got, want)
		}
		if d.signed != nil && !d.signed.Verify(key) {
			t.Error("the MAC does not verify")
		}
		if d.register != nil && !bytes.Equal(d.register.Append(nil, key), b) {
			t.Errorf("builds again as %x", d.register.Append(nil, key))
		}
		// Our inner UDP header, checksum included, is the one that it wrote.
		if d.ecm != nil && !bytes.HasSuffix(d.ecm.Append(nil), b[len(b)-len(d.ecm.Message)-udpHeaderLen:]) {
			t.Errorf("builds again as %x", d.ecm.Append(nil))
		}
	})
}

func TestVectors_RouterFrames(t *testing.T) {
	eachVector(t, "routers-frames.jsonl", func(t *testing.T, v vector, b []byte) {
		var f Frame
		length, err := f.Parse(b)
		if got, want := fmt.Sprint(f.Type, length, f.ID), fmt.Sprint(v.Expect["type"], v.Expect["length"], v.Expect["id"]); err != nil || got != want {
			t.Fatalf("got %s, %v; want %s", got, err, want)
		}
		if f.Type == FrameRegistration {
			if d := decode(t, f.Data); len(d.records) != 1 || !d.signed.HasIdentity {
				t.Errorf("got %+v", d.register)
			}
			return
		}
		m := map[FrameType]payload{FrameAck: new(Prefix), FrameRejection: new(Rejection), FrameRefresh: new(Refresh), FrameMappingNotification: new(MappingNotification)}[f.Type]
		if err := m.Parse(f.Data); err != nil || !bytes.Equal(m.Append(nil), f.Data) {
			t.Errorf("builds again as %x, %v", m.Append(nil), err)
		}
	})
}
