package sim

import (
	"slices"
	"time"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// disk keeps in memory what package store keeps in a file, and hands it to the
// cores in the same order.
type disk struct {
	*server
	cursor uint64 // in the journal

	log           []func(*registration.Restorer)
	committed     int // of log
	committedAt   time.Duration
	subscriptions []pubsub.Saved
}

func (d *disk) Advance(time.Time) time.Time {
	for journal := d.core.Table.Journal(); d.cursor < journal.Head(); d.cursor++ {
		c := *journal.At(d.cursor)
		if c.Claim == nil {
			d.keepRemoval(c.EID, c.ETR.ID)
			continue
		}
		etr := c.ETR.Saved()
		claim, err := registration.ParseClaim([]byte(c.Claim.Binary()))
		if err != nil {
			failf("the claim on %v: %v", c.EID, err)
		}
		d.log = append(d.log, func(r *registration.Restorer) { r.Put(c.EID, &etr, claim, c.Stamp) })
	}
	return time.Time{}
}

func (d *disk) keepRemoval(eid wire.EID, etr registration.ETRID) {
	d.log = append(d.log, func(r *registration.Restorer) { r.Remove(eid, etr) })
}

func (d *disk) KeepSession(etr registration.ETRID, live bool) {
	d.log = append(d.log, func(r *registration.Restorer) { r.Session(etr, live) })
}

func (d *disk) KeepNonce(etr registration.ETRID, site string, nonce uint64) {
	d.log = append(d.log, func(r *registration.Restorer) { r.Nonce(etr, site, nonce) })
}

func (d *disk) commit() {
	d.logf("the server commits")
	d.committed, d.committedAt = len(d.log), d.elapsed
	changed, _ := d.core.Publisher.Collect(nil, 1000)
	for _, saved := range changed {
		i := slices.IndexFunc(d.subscriptions, func(old pubsub.Saved) bool { return old.ID == saved.ID })
		if i >= 0 {
			if saved.MoreRemovals {
				saved.Removals = append(saved.Removals, d.subscriptions[i].Removals...)
			}
			d.subscriptions = slices.Delete(d.subscriptions, i, i+1)
		}
		if !saved.Ended {
			d.subscriptions = append(d.subscriptions, saved)
		}
	}
}

// load fills a new core with what was committed.
func (d *disk) load() {
	table, publisher := d.core.Table, d.core.Publisher
	restorer := table.Restore()
	d.log, d.cursor = d.log[:d.committed], table.Journal().Head()
	for _, replay := range d.log {
		replay(restorer)
	}
	var gone []wire.EID
	restorer.Sift(d.elapsed-d.committedAt, func(eid wire.EID, etr *registration.ETR, _ registration.Kind) {
		d.keepRemoval(eid, etr.ID)
		gone = append(gone, eid)
	})
	for etr := range restorer.Live() {
		d.KeepSession(etr, false)
	}
	for _, saved := range d.subscriptions {
		saved.Asked = slices.Clone(saved.Asked)
		saved.Reserved += uint64((d.elapsed - d.committedAt).Microseconds())
		publisher.Restore(d.now, saved)
	}
	for _, eid := range gone {
		if table.Get(eid) == nil {
			publisher.Removed(eid)
		}
	}
	d.commit()
	table.SetKeeper(d)
	d.core.Follow(d)
	restorer.Hold(d.now)
}
