package cluster

import (
	"context"
	"time"
)

// maintain does what depends on the time or on the roster.
func (l *link) maintain(ctx context.Context) error {
	if err := l.join(ctx); err != nil {
		return err
	}
	if l.update(l.ledger.table.AskAgain); l.joined == 0 {
		return nil
	}
	// The round trip through the watch is what shows that the node is current.
	if time.Since(l.wroteAt) >= min(l.config.Lease/3, patience) {
		if _, err := l.flush(ctx, true); err != nil {
			return err
		}
		l.setState(Healthy, "")
	}
	l.compareSites()
	return l.sweep(ctx)
}

// join makes the node's key ours and current. A starting process takes it from
// whoever has it, which is mostly its own dead predecessor. If that one is alive
// it takes the key back, and the younger stands by.
func (l *link) join(ctx context.Context) (err error) {
	own := l.card()
	var holder card
	l.guard.Read(func() {
		if m := l.ledger.roster[l.config.Node]; m != nil {
			holder = m.card
		}
	})
	taken := holder.Started != 0 && holder.Started != own.Started
	if standby := taken && l.hasJoined && holder.Started < own.Started; standby != l.ledger.standby {
		l.update(func(time.Time) { l.ledger.standby, l.ledger.inheriting = standby, true })
		return errReread
	} else if standby {
		l.setState(Duplicate, "an older process has this node's name, so this one writes nothing: give each server its own cluster.node")
		return nil
	}
	if l.joined != 0 && holder == own {
		return nil
	}
	if l.lease == 0 || holder.Started != own.Started {
		if l.lease, err = l.etcd.grant(ctx, l.config.Lease); err != nil {
			return err
		}
	}
	revision, ok, err := l.etcd.announce(ctx, own, l.lease, l.revision)
	if err != nil {
		return err
	}
	if l.latest = revision; !ok {
		if err := l.catchUp(ctx, l.revision+1); err != nil {
			return err
		}
		return l.join(ctx)
	}
	if err := l.catchUp(ctx, revision); err != nil {
		return err
	}
	clash := taken && l.hasJoined
	if clash {
		l.log.Error().Str("node", l.config.Node).Msg("another process has joined under this node's name: give each server its own cluster.node")
	}
	l.joined, l.joinedAt, l.hasJoined = revision, time.Now(), true
	l.update(func(time.Time) {
		if l.ledger.inheriting = false; clash {
			l.ledger.counts.NameClashes++
		}
	})
	return nil
}

// sweep deletes the registrations of a dead node for one tick at most. After an
// outage it first gives the others a lease's time to write what they took over.
func (l *link) sweep(ctx context.Context) error {
	if time.Since(l.joinedAt) < l.config.Lease {
		return nil
	}
	for began := time.Now(); time.Since(began) < tick/2; {
		var dead string
		var r round
		l.update(func(now time.Time) {
			r.mark = l.ledger.mark
			dead, r.writes = l.ledger.planSweep(now, roundTxns*txnWrites)
		})
		if dead == "" {
			return nil
		}
		taken, err := l.send(ctx, &r, dead)
		if err != nil || !taken[0] {
			return err
		}
	}
	return nil
}

// compareSites reports a node when its sites come to differ from ours.
func (l *link) compareSites() {
	differing := map[string]bool{}
	known := l.differing
	l.update(func(time.Time) {
		l.differing = differing
		for name, m := range l.ledger.roster {
			if l.ledger.roster.alive(name) && name != l.config.Node && m.card.Sites != l.digest {
				differing[name] = true
			}
		}
	})
	for name := range differing {
		if !known[name] {
			l.log.Warn().Str("node", name).Msg("that node's sites differ from ours, so an ETR that fails over may be refused")
		}
	}
}
