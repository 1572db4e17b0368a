package registration

// nonceKey is whose Map-Register nonces must increase (RFC 9301, section 5.6).
type nonceKey struct {
	etr  ETRID
	site string
}

// maxNonces bounds the ETRs remembered. None is ever forgotten, since that
// would let its old messages be replayed.
const maxNonces = 1 << 18

// nonceLog holds the last nonce of each ETR of the sites that check them.
type nonceLog struct {
	last map[nonceKey]uint64
	// order lists the keys of last, for a walk that goes in slices.
	order []nonceKey
	// fresh lists who passed the check with the message in hand. They are
	// recorded only after its last record, which may return to an earlier site.
	fresh []nonceKey
}

func (n *nonceLog) check(key nonceKey, nonce uint64) Cause {
	switch last, known := n.last[key]; {
	case known && nonce <= last:
		return Replay
	case !known && len(n.last) >= maxNonces:
		return TooManyNonces
	}
	n.fresh = append(n.fresh, key)
	return 0
}

func (n *nonceLog) commit(nonce uint64, keeper Keeper) {
	for _, key := range n.fresh {
		if n.set(key, nonce); keeper != nil {
			keeper.KeepNonce(key.etr, key.site, nonce)
		}
	}
	n.fresh = n.fresh[:0]
}

func (n *nonceLog) set(key nonceKey, nonce uint64) {
	if n.last[key] = nonce; len(n.last) > len(n.order) {
		n.order = append(n.order, key)
	}
}
