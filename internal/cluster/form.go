package cluster

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// format is the version of the keys and values, which docs/cluster.md describes.
const (
	format       = "1"
	formatFolder = "/v" + format + "/"
)

// keyspace is the root of a cluster's keys of this format.
type keyspace string

func newKeyspace(prefix string) keyspace {
	return keyspace(strings.TrimRight(prefix, "/") + formatFolder)
}

// format returns the one key outside it, which names the format that is in use.
func (k keyspace) format() string { return strings.TrimSuffix(string(k), formatFolder) + "/format" }

func (k keyspace) nodes() string         { return string(k) + "nodes/" }
func (k keyspace) marks() string         { return string(k) + "marks/" }
func (k keyspace) registrations() string { return string(k) + "reg/" }

// from returns what the keys of a prefix start with. They sort as EID.Compare
// does, so that etcd and the table can be walked side by side.
func (k keyspace) from(eid wire.EID) string {
	if !eid.IsValid() {
		return k.registrations()
	}
	b := append(binary.BigEndian.AppendUint32(make([]byte, 0, 36), eid.Instance()), byte(eid.Family()))
	return k.registrations() + hex.EncodeToString(append(eid.AppendAddress(b), byte(eid.Bits()))) + "/"
}

func (k keyspace) key(id registration.ReplicaID) string {
	if id.ETR.XTRID.IsZero() {
		return k.from(id.EID) + id.ETR.Addr.String()
	}
	return k.from(id.EID) + hex.EncodeToString(id.ETR.XTRID[:])
}

// parseKey accepts exactly what key returns.
func (k keyspace) parseKey(key string) (id registration.ReplicaID, ok bool) {
	prefix, etr, _ := strings.Cut(strings.TrimPrefix(key, k.registrations()), "/")
	b, err := hex.DecodeString(prefix)
	if err != nil || len(b) < 6 {
		return id, false
	}
	address, bits := b[5:len(b)-1], b[len(b)-1]
	size := (int(bits) + 7) / 8
	if wire.Family(b[4]) == wire.Name {
		size = max(size-1, 0)
	}
	if size > len(address) || id.EID.UnmarshalBinary(slices.Concat(b[:5], []byte{bits}, address[:size])) != nil {
		return id, false
	}
	if xtrID, err := hex.DecodeString(etr); err == nil {
		copy(id.ETR.XTRID[:], xtrID)
	} else if id.ETR.Addr.UnmarshalText([]byte(etr)) != nil {
		return id, false
	}
	return id, !id.ETR.IsStatic() && k.key(id) == key
}

// maxStamp, in the year 2116, leaves the clock room to count on.
const maxStamp = 1 << 62

var errDamaged = errors.New("not a value of this format")

// appendValue writes stamp (8 bytes), heard (8), Site-ID (8), the node's name and
// the ETR's address and port, each after its length (varint), and the claim.
func appendValue(b []byte, r *registration.Replica, node, claim string) []byte {
	b = binary.BigEndian.AppendUint64(b, uint64(r.Stamp))
	b = binary.BigEndian.AppendUint64(b, uint64(r.Heard))
	b = binary.BigEndian.AppendUint64(b, r.SiteID)
	addr, _ := r.Addr.MarshalText() // It cannot fail.
	b = append(binary.AppendUvarint(b, uint64(len(node))), node...)
	b = append(binary.AppendUvarint(b, uint64(len(addr))), addr...)
	return append(b, claim...)
}

// parseValue leaves r without a Claim if it fails.
func parseValue(r *registration.Replica, b []byte) (err error) {
	if len(b) < 24 {
		return errDamaged
	}
	r.Stamp, r.Heard = registration.Stamp(binary.BigEndian.Uint64(b)), registration.Stamp(binary.BigEndian.Uint64(b[8:]))
	r.SiteID = binary.BigEndian.Uint64(b[16:])
	node, rest := cutField(b[24:])
	addr, rest := cutField(rest)
	r.Node = string(node)
	if r.Stamp <= 0 || r.Heard < r.Stamp || r.Heard > maxStamp || !isName(r.Node) || r.Addr.UnmarshalText(addr) != nil {
		return errDamaged
	}
	r.Claim, err = registration.ParseClaim(rest)
	return err
}

func cutField(b []byte) (field, rest []byte) {
	size, n := binary.Uvarint(b)
	if n <= 0 || size > uint64(len(b)-n) {
		return nil, nil
	}
	return b[n:][:size], b[n:][size:]
}

func isName(s string) bool {
	return s != "" && utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return r == '/' || unicode.IsControl(r) })
}

// card is the value of a node's own key, which lives as long as its lease.
type card struct {
	// Started, in Unix nanoseconds, tells two processes with one name apart.
	Started int64  `json:"started,string"`
	Sites   string `json:"sites"`
}

func (c card) String() string {
	b, _ := json.Marshal(c) // It cannot fail.
	return string(b)
}

func parseCard(b []byte) (c card, err error) {
	if json.Unmarshal(b, &c) != nil || c.Started <= 0 {
		return card{}, errDamaged
	}
	if _, err := hex.DecodeString(c.Sites); err != nil {
		return card{}, errDamaged
	}
	return c, nil
}

// digest sums up the sites, whatever the order of their lists.
func digest(sites []registration.Site) string {
	var lines []string
	for _, s := range sites {
		add := func(format string, values ...any) {
			lines = append(lines, fmt.Sprintf("%q ", s.Name)+fmt.Sprintf(format, values...))
		}
		add("site %t %t %t", s.ProxyReply, s.CheckNonce, s.UnsignedXTRID)
		for _, k := range s.Keys {
			add("key %d %d %q", k.ID, uint8(k.Algorithm), k.Secret)
		}
		for _, p := range s.Prefixes {
			eid, _ := p.Prefix.AppendBinary(nil)
			add("prefix %x %t", eid, p.MoreSpecifics)
		}
		for _, p := range s.AllowedLocators {
			add("locators %s", p)
		}
	}
	slices.Sort(lines)
	sum := sha256.Sum256([]byte(strings.Join(lines, "\n")))
	return hex.EncodeToString(sum[:4])
}

// event is a key of the cluster as etcd holds it, or its deletion.
type event struct {
	subject subject
	// damaged says that the value could not be read, and counts as absent.
	damaged bool
	// replica has no Claim if the registration is absent.
	replica registration.Replica
	node    string
	card    card // zero if the node's key is absent
}

type subject uint8

const (
	foreign subject = iota
	aboutRegistration
	aboutNode
	aboutMark
)

func (k keyspace) parse(key, value []byte, deleted bool) (e event) {
	var err error
	if id, ok := k.parseKey(string(key)); ok {
		e.subject, e.replica.ReplicaID = aboutRegistration, id
		if !deleted {
			err = parseValue(&e.replica, value)
		}
	} else if name, ok := bytes.CutPrefix(key, []byte(k.nodes())); ok && isName(string(name)) {
		e.subject, e.node = aboutNode, string(name)
		if !deleted {
			e.card, err = parseCard(value)
		}
	} else if bytes.HasPrefix(key, []byte(k.marks())) {
		e.subject = aboutMark
	} else if !deleted {
		err = errDamaged
	}
	e.damaged = err != nil
	return e
}
