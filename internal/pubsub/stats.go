package pubsub

// Refusal is why a record with the N bit made no subscription.
type Refusal uint8

// After StaleNonce and Unreachable nothing is to be sent. The others fall back
// to an ordinary answer.
const (
	NotRefused Refusal = iota
	NoXTRID
	Denied
	NoKey
	UnsupportedEID
	NoProxy
	TooManySubscriptions
	TooManyForXTR
	TooManyPending
	RateLimited
	StaleNonce
	Unreachable
	Refusals // how many values there are
)

var refusals = [Refusals]struct{ label, text string }{
	NotRefused:           {"none", ""},
	NoXTRID:              {"no_xtr_id", "the request has no xTR-ID"},
	Denied:               {"denied", "pubsub.allow or pubsub.deny keeps this xTR-ID out"},
	NoKey:                {"no_key", "there is neither a pubsub.key nor one for this xTR-ID, and the request has no LISP-SEC"},
	UnsupportedEID:       {"unsupported_eid", "the table cannot hold this type of EID"},
	NoProxy:              {"no_proxy_reply", "the mapping has no proxy replies: set the ETR's P bit, or the site's proxy-reply"},
	TooManySubscriptions: {"subscription_limit", "limits.subscriptions is reached"},
	TooManyForXTR:        {"xtr_limit", "limits.subscriptions-per-xtr is reached"},
	TooManyPending:       {"pending_limit", "limits.pending-subscriptions is reached"},
	RateLimited:          {"rate_limit", "the xTR asks faster than limits.subscribe-rate or pubsub.pace allows"},
	StaleNonce:           {"stale_nonce", "the nonce is not greater than the last, so it may be a replay"},
	Unreachable:          {"no_usable_rloc", "the server can send to none of the ITR-RLOCs"},
}

// String returns the label for metrics and JSON.
func (r Refusal) String() string { return refusals[r].label }

// Explain returns the reason in plain words.
func (r Refusal) Explain() string { return refusals[r].text }

// Ending is why a subscription ended, or never began.
type Ending uint8

const (
	Unsubscribed    Ending = iota
	Replaced               // a renewal named another prefix
	Unconfirmed            // the confirmation was never acknowledged
	Silent                 // for Config.GiveUp
	TooManyRemovals        // past Limits.Removals
	JournalOverrun         // the publisher missed changes
	Revoked                // by the configuration
	Endings                // how many values there are
)

func (e Ending) String() string {
	return [Endings]string{"unsubscribed", "replaced", "unconfirmed", "silent", "removal_limit", "journal_overrun", "revoked"}[e]
}

// Stats are a Publisher's gauges and counters.
type Stats struct {
	Subscriptions int
	Subscribers   int // xTR-IDs with a subscription or an offer
	Pending       int // records whose confirmation is not yet acknowledged
	InFlight      int // publications not yet acknowledged

	Confirmations uint64 // Map-Notifies that confirm, retries included
	Publications  uint64 // Map-Notifies that publish
	Records       uint64 // in publications
	Acks          uint64
	Lost          uint64 // publications whose records had to be sent again
	Resyncs       uint64 // backlogs replaced by a new feed
	Withheld      uint64 // times that an address which has never acknowledged was past its budget
	Refused       [Refusals]uint64
	Ended         [Endings]uint64
}

// Stats returns the present figures.
func (p *Publisher) Stats() Stats {
	stats := p.stats
	stats.Subscribers = p.peers.Len()
	return stats
}
