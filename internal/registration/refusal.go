package registration

import (
	"net/netip"
	"time"

	"github.com/lispms/lispms/wire"
)

// Cause is why a registration was refused or revoked. The zero Cause is none.
type Cause uint8

const (
	OutsideSites Cause = iota + 1
	OtherInstance
	MoreSpecific
	UnknownKeyID
	WrongAlgorithm
	WrongKey
	KeyRemoved
	Replay
	LocatorNotAllowed
	TooManyLocators
	UnsupportedEID
	SiteFull
	ETRFull
	PrefixFull
	TooManyNonces
	Cleared
	// Causes is one more than the last Cause.
	Causes
)

var causes = [Causes]struct {
	label  string
	reason wire.Reason
	text   string
}{
	OutsideSites:      {"outside_sites", wire.NotSitePrefix, "the prefix is outside every site"},
	OtherInstance:     {"other_instance", wire.NotSitePrefix, "the prefix is configured only in another instance"},
	MoreSpecific:      {"more_specific", wire.NotSitePrefix, "the site's prefix does not allow more-specifics"},
	UnknownKeyID:      {"unknown_key_id", wire.AuthenticationFailure, "wrong key ID: the site has no key with this ID"},
	WrongAlgorithm:    {"wrong_algorithm", wire.AuthenticationFailure, "the site's key does not accept this algorithm or MAC length"},
	WrongKey:          {"wrong_key", wire.AuthenticationFailure, "wrong key: the ETR's secret is not the site's"},
	KeyRemoved:        {"key_removed", wire.AuthenticationFailure, "the site no longer has the key that signed it, and the ETR has not signed it with another"},
	Replay:            {"replay", wire.AuthenticationFailure, "the nonce is not greater than the ETR's last, and the site has check-nonce"},
	LocatorNotAllowed: {"locator_not_allowed", wire.LocatorsNotAllowed, "a locator is not in the site's allowed-locators"},
	TooManyLocators:   {"too_many_locators", wire.LocatorsNotAllowed, "the mapping would pass limits.locators or 1,000 bytes of locators"},
	UnsupportedEID:    {"unsupported_eid", wire.OtherReason, "the table cannot hold this type of EID"},
	SiteFull:          {"site_full", wire.OtherReason, "the site has reached limits.prefixes-per-site"},
	ETRFull:           {"etr_full", wire.OtherReason, "the ETR has reached limits.prefixes-per-etr"},
	PrefixFull:        {"prefix_full", wire.OtherReason, "the prefix has reached limits.registrants-per-prefix"},
	TooManyNonces:     {"too_many_nonces", wire.OtherReason, "check-nonce already remembers as many ETRs as it can"},
	Cleared:           {"cleared", wire.OtherReason, "an operator cleared the registration"},
}

// String returns the label for metrics and JSON.
func (c Cause) String() string { return causes[c].label }

// Explain returns the cause in plain words.
func (c Cause) Explain() string { return causes[c].text }

// Refusal describes one refused or revoked record.
type Refusal struct {
	Time   time.Time
	Cause  Cause
	EID    wire.EID // not valid for UnsupportedEID
	Peer   netip.Addr
	XTRID  wire.XTRID // as claimed
	Site   string     // whose prefix matches, if any
	Auth   wire.Auth
	Stream bool // on a session
	// Locator is the first that is not allowed, for that Cause.
	Locator string
}

// Explain returns the cause in plain words.
func (r *Refusal) Explain() string {
	if r.Locator != "" {
		return r.Cause.Explain() + ": " + r.Locator
	}
	return r.Cause.Explain()
}

// Observer hears what the journal does not hold. It must not call the Table.
type Observer interface {
	Refused(Refusal)
	// Conflict reports that two ETRs keep taking one prefix from each other.
	Conflict(now time.Time, eid wire.EID, winner, loser *ETR)
}

func (t *Table) refuse(r Refusal, locators wire.Locators) {
	if match := t.policy.match(r.EID); match != nil {
		r.Site = match.site.Name
		match.site.tally.refused[r.Cause]++
		if r.Cause == LocatorNotAllowed {
			addr, _ := match.site.firstForbidden(locators)
			r.Locator = addr.String()
		}
	}
	t.counts.Refused[r.Cause]++
	t.observer.Refused(r)
}
