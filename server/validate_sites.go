package server

import (
	"net/netip"

	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// maxSiteKeys bounds the MACs that one forged message can cost.
const maxSiteKeys = 256

func (v *validator) sites(sites []Site) {
	if len(sites) == 0 {
		v.failf("sites", "at least one site is required, with a name, a key and a prefix")
	}
	names := map[string]bool{}
	owners := map[wire.EID]int{}
	for i, site := range sites {
		path := itemPath("sites", i)
		v.name(path+".name", site.Name)
		if names[site.Name] && site.Name != "" {
			v.failf(path+".name", "another site is already named %q", site.Name)
		}
		names[site.Name] = true

		if len(site.Keys) == 0 {
			v.failf(path+".keys", "a site needs a key, or nothing can register")
		}
		if len(site.Keys) > maxSiteKeys {
			v.failf(path+".keys", "a site has at most %d keys", maxSiteKeys)
		}
		for j, key := range site.Keys {
			v.key(itemPath(path+".keys", j), key)
		}

		if len(site.Prefixes) == 0 {
			v.failf(path+".prefixes", "a site needs a prefix")
		}
		for j, prefix := range site.Prefixes {
			at := itemPath(path+".prefixes", j)
			switch owner, taken := owners[prefix.Prefix]; {
			case !v.eid(at, prefix.Prefix):
			case taken && owner == i:
				v.failf(at, "%v is listed twice", prefix.Prefix)
			case taken:
				v.failf(at, "%v already belongs to site %q; prefixes may nest, but not repeat", prefix.Prefix, sites[owner].Name)
			default:
				owners[prefix.Prefix] = i
			}
		}
		for j, prefix := range site.AllowedLocators {
			v.ipPrefix(itemPath(path+".allowed-locators", j), prefix)
		}
	}
}

func (v *validator) key(path string, key Key) {
	if key.Secret == "" {
		v.failf(path, "a key needs a secret")
	}
	if key.Algorithm > wire.HMACSHA256HKDF {
		v.failf(path+".algorithm", "%d is not an algorithm; want 1, 2 or 3", uint8(key.Algorithm))
	}
}

func (v *validator) optionalKey(path string, key Key) {
	if key != (Key{}) {
		v.key(path, key)
	}
}

func (v *validator) eid(path string, eid wire.EID) bool {
	if !eid.IsValid() {
		v.failf(path, "a prefix is required")
	}
	return eid.IsValid()
}

func (v *validator) ipPrefix(path string, prefix netip.Prefix) {
	switch {
	case !prefix.IsValid():
		v.failf(path, "an IP prefix is required")
	case prefix.Addr().Is4In6():
		v.failf(path, "write an IPv4 prefix without ::ffff:")
	case prefix != prefix.Masked():
		v.failf(path, "%v has host bits set beyond /%d; the prefix is %v", prefix, prefix.Bits(), prefix.Masked())
	}
}

// rloc checks one address of a list, of which seen holds the earlier ones.
func (v *validator) rloc(path string, addr netip.Addr, seen map[netip.Addr]bool) {
	switch {
	case !addr.IsValid():
		v.failf(path, "an IP address is required")
	case addr.Is4In6():
		v.failf(path, "write an IPv4 address without ::ffff:")
	case addr.IsUnspecified(), addr.Zone() != "":
		v.failf(path, "%q cannot be a locator", addr)
	case seen[addr]:
		v.failf(path, "%v is listed twice", addr)
	}
	seen[addr] = true
}

func (v *validator) static(mappings []StaticMapping, maxLocators int) {
	prefixes := map[wire.EID]bool{}
	for i, mapping := range mappings {
		path := itemPath("static", i)
		if v.eid(path+".prefix", mapping.Prefix) && prefixes[mapping.Prefix] {
			v.failf(path+".prefix", "%v already has a static mapping", mapping.Prefix)
		}
		prefixes[mapping.Prefix] = true
		v.ttl(path+".ttl", mapping.TTL)
		switch n := len(mapping.Locators); {
		case n == 0:
			v.failf(path+".locators", "a static mapping needs a locator")
		case n > maxLocators && maxLocators > 0:
			v.failf(path+".locators", "%d locators are more than limits.locators, %d", n, maxLocators)
		case len(staticRecord(mapping).Locators) > registration.MaxLocatorBytes:
			v.failf(path+".locators", "%d locators take more than the %d bytes that a reply has for them", n, registration.MaxLocatorBytes)
		}
		seen := map[netip.Addr]bool{}
		for j, locator := range mapping.Locators {
			v.rloc(itemPath(path+".locators", j), locator.Address, seen)
		}
	}
}

func (v *validator) lispSec(l LISPSec) {
	ids := map[uint8]bool{}
	for i, key := range l.Keys {
		path := itemPath("lisp-sec.keys", i)
		v.key(path, key)
		if ids[key.ID] {
			v.failf(path, "another key already has ID %d", key.ID)
		}
		ids[key.ID] = true
	}
}
