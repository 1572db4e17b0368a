package registration

import (
	"crypto/sha256"
	"net/netip"
	"slices"

	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/wire"
)

// policy is the compiled form of the configured sites.
type policy struct {
	prefixes prefixmap.Map[sitePrefix]
	// anyInstance holds every site prefix as if it were in instance 0.
	anyInstance prefixmap.Map[struct{}]
}

type sitePrefix struct {
	SitePrefix
	site *site
}

type site struct {
	Site
	keys  []siteKey
	tally *siteTally
}

// siteTally is what a site keeps across reloads, under its name.
type siteTally struct {
	site     *site // nil while no site has the name
	prefixes int
	refused  [Causes]uint64
}

type siteKey struct {
	Key
	mac   *wire.Key
	print keyPrint
}

// keyPrint tells which secret signed a registration, without holding it.
type keyPrint [4]byte

func (t *Table) tallyOf(name string) *siteTally {
	if t.tallies[name] == nil {
		t.tallies[name] = new(siteTally)
	}
	return t.tallies[name]
}

func (t *Table) compile(sites []Site) *policy {
	for _, tally := range t.tallies {
		tally.site = nil
	}
	p := new(policy)
	for _, configured := range sites {
		s := &site{Site: configured, tally: t.tallyOf(configured.Name)}
		s.tally.site = s
		for _, k := range s.Keys {
			sum := sha256.Sum256([]byte("lispms key print:" + k.Secret))
			s.keys = append(s.keys, siteKey{k, wire.NewKey([]byte(k.Secret)), keyPrint(sum[:])})
		}
		for _, prefix := range s.Prefixes {
			p.prefixes.Set(prefix.Prefix, sitePrefix{prefix, s})
			p.anyInstance.Insert(prefix.Prefix.WithInstance(0))
		}
	}
	return p
}

// match returns the most specific site prefix around eid, which alone decides.
func (p *policy) match(eid wire.EID) *sitePrefix {
	_, match := p.prefixes.Longest(eid)
	return match
}

// locate is match, with the reason if there is none.
func (p *policy) locate(eid wire.EID) (*sitePrefix, Cause) {
	if match := p.match(eid); match != nil {
		return match, 0
	}
	if !eid.IsValid() {
		return nil, UnsupportedEID
	}
	if _, elsewhere := p.anyInstance.Longest(eid.WithInstance(0)); elsewhere != nil {
		return nil, OtherInstance
	}
	return nil, OutsideSites
}

// permits checks an authentic record that lies in sp.
func (sp *sitePrefix) permits(eid wire.EID, locators wire.Locators) Cause {
	if !sp.MoreSpecifics && eid != sp.Prefix {
		return MoreSpecific
	}
	if _, found := sp.site.firstForbidden(locators); found {
		return LocatorNotAllowed
	}
	return 0
}

// firstForbidden wants every IP address of every locator in the site's list, if it
// has one. A locator in which none can be found could hide one, and is refused.
func (s *site) firstForbidden(locators wire.Locators) (wire.Addr, bool) {
	if len(s.AllowedLocators) == 0 {
		return nil, false
	}
	for l := range locators.All() {
		found := false
		for ip := range l.Addr.IPs() {
			if found = slices.ContainsFunc(s.AllowedLocators, func(p netip.Prefix) bool { return p.Contains(ip) }); !found {
				break
			}
		}
		if !found {
			return l.Addr, true
		}
	}
	return nil, false
}

func (k *siteKey) accepts(auth wire.Auth) bool {
	return k.ID == auth.KeyID && auth.Supported() && (k.Algorithm == 0 || k.Algorithm == auth.Algorithm)
}

// authenticate returns the key that signed m, or the nearest miss.
func (s *site) authenticate(m *wire.MapRegister) (*siteKey, Cause) {
	cause := UnknownKeyID
	for i := range s.keys {
		switch k := &s.keys[i]; {
		case k.accepts(m.Auth):
			if m.Verify(k.mac) || s.UnsignedXTRID && m.VerifyWithoutIdentity(k.mac) {
				return k, 0
			}
			cause = WrongKey
		case k.ID == m.Auth.KeyID && cause == UnknownKeyID:
			cause = WrongAlgorithm
		}
	}
	return nil, cause
}

// keyOf returns the site's key that signed c, or nil if it is gone.
func (s *site) keyOf(c *Claim) *siteKey {
	if s == nil {
		return nil
	}
	for i := range s.keys {
		if k := &s.keys[i]; k.print == c.key && k.accepts(c.Auth) {
			return k
		}
	}
	return nil
}
