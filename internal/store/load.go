package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/lispms/lispms/internal/prefixmap"
	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
	"github.com/lispms/lispms/wire"
)

// check reads a whole store before any of it is believed, and returns its subscriptions.
func (f *file) check() (subscriptions []pubsub.Saved, err error) {
	err = f.shielded(func() error {
		return f.db.View(func(tx *bolt.Tx) error {
			subscriptions, err = f.checkWithin(tx)
			return err
		})
	})
	if err != nil && !errors.Is(err, errNewer) && !errors.Is(err, errDamaged) {
		err = damaged(err)
	}
	return subscriptions, err
}

func (f *file) checkWithin(tx *bolt.Tx) (subscriptions []pubsub.Saved, err error) {
	pages, err := f.newPageWalk(tx)
	if err != nil {
		return nil, err
	}
	if err := pages.bucket(tx.Cursor().Bucket()); err != nil {
		return nil, err
	}
	for _, name := range [...]string{metaBucket, logBucket, subscriptionBucket} {
		if bucket := tx.Bucket([]byte(name)); bucket != nil {
			if err := pages.bucket(bucket); err != nil {
				return nil, err
			}
		}
	}
	t, err := begin(tx)
	if err != nil {
		return nil, err
	}
	if err := pages.freeList(tx); err != nil {
		return nil, err
	}
	var sum uint64
	each := func(bucket *bolt.Bucket, read func(key, payload []byte) error) error {
		return bucket.ForEach(func(key, value []byte) error {
			if int64(len(key))+int64(len(value)) > tx.Size() || !intact(key, value) {
				return errors.New("a checksum is wrong")
			}
			sum += checksumOf(value)
			return read(key, payload(value))
		})
	}
	err = errors.Join(
		each(t.log, func(key, data []byte) error {
			if len(key) != len(segmentKey(0)) {
				return errMalformed
			}
			_, err := replay(data, nil)
			return err
		}),
		each(t.subscriptions, func(key, value []byte) (err error) {
			subscriptions, err = readSubscription(subscriptions, key, value)
			return err
		}))
	if err == nil && sum != t.head.sum {
		err = errors.New("records are missing")
	}
	return subscriptions, err
}

// loader replays the log into the table.
type loader struct {
	*registration.Restorer
	// gone holds the removals that subscribers may not have heard of.
	gone        []wire.EID
	unpublished bool // the segment in hand
	// static holds the prefixes that the last configuration mapped.
	static prefixmap.Map[struct{}]
}

func (l *loader) Remove(eid wire.EID, etr registration.ETRID) {
	if l.Restorer.Remove(eid, etr); l.unpublished {
		l.gone = append(l.gone, eid)
	}
}

func (l *loader) Static(eid wire.EID, mapped bool) {
	if mapped {
		l.static.Insert(eid)
	} else if l.static.Delete(eid); l.unpublished {
		l.gone = append(l.gone, eid)
	}
}

// compareStatic logs how the present static mappings differ from the stored
// ones, and counts those that are missing as gone.
func (s *Store) compareStatic(l *loader) {
	for _, static := range s.table.Config().Static {
		if l.static.Get(static.EID) == nil {
			s.buffer.static(static.EID, true)
		}
		l.static.Delete(static.EID)
	}
	for eid := range l.static.From(wire.EID{}) {
		s.buffer.static(eid, false)
		l.gone = append(l.gone, eid)
	}
}

// openChecked opens the store, if there is a sound one.
func (s *Store) openChecked(now time.Time) (subscriptions []pubsub.Saved, err error) {
	info, err := os.Stat(s.folder.path())
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a file", fileName)
	case info.Size() == 0:
		err = damaged(errors.New("it is empty"))
	default:
		if s.file, err = openFile(s.folder.path()); err == nil {
			subscriptions, err = s.file.check()
		}
	}
	if errors.Is(err, errDamaged) {
		return nil, s.setAside(now, err, "starting cold")
	}
	return subscriptions, err
}

// load fills the core, and commits what that changed: the new reservations of
// nonces above all.
func (s *Store) load(now time.Time) error {
	subscriptions, err := s.openChecked(now)
	if err != nil {
		return err
	}
	l := &loader{Restorer: s.restorer}
	written := now
	if s.file == nil {
		// A full disk may get room again. Other causes do not pass by themselves.
		if s.file, err = createFile(s.folder.path()); err != nil && !diskIsFull(err) {
			return err
		}
	} else if written, err = s.replayLog(l); err != nil {
		return err
	}

	s.buffer.limit = math.MaxInt // What follows is bounded by the table.
	dropped := map[registration.Kind]int{}
	kept := l.Sift(s.folder.downFor(now, written), func(eid wire.EID, etr *registration.ETR, why registration.Kind) {
		s.buffer.remove(eid, etr)
		l.gone = append(l.gone, eid)
		dropped[why]++
	})
	for etr := range l.Live() {
		s.buffer.KeepSession(etr, false)
	}
	s.compareStatic(l)
	s.restoreSubscriptions(now, subscriptions, l.gone, now.Sub(written))
	s.flush(now, unguarded{})
	s.buffer.limit = bufferLimit

	took := time.Since(s.opened)
	s.metrics.loaded(took, kept, dropped)
	s.log.Info().Str("dir", s.folder.dir).Int("registrations", kept).Int("subscriptions", len(subscriptions)).
		Int("expired", dropped[registration.Expired]).Int("forbidden", dropped[registration.Revoked]).
		Stringer("took", took.Round(time.Millisecond)).Msg("state loaded")
	return nil
}

func diskIsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// replayLog returns the time of the last commit.
func (s *Store) replayLog(l *loader) (written time.Time, err error) {
	err = s.file.db.View(func(tx *bolt.Tx) error {
		t, err := begin(tx)
		if err != nil {
			return err
		}
		written, s.buffer.open.number = t.head.written, max(1, t.head.published)
		s.metrics.size.Set(float64(tx.Size()))
		return t.log.ForEach(func(key, value []byte) error {
			number := binary.BigEndian.Uint64(key)
			l.unpublished = number >= t.head.published
			records, err := replay(payload(value), l)
			s.weight += records + segmentWeight
			s.buffer.open.number = max(s.buffer.open.number, number+1)
			return err
		})
	})
	return written, err
}

// mostLeap keeps a restored nonce within what a subscriber takes for the next.
const mostLeap = 72 * time.Hour

// restoreSubscriptions skips one more nonce for each microsecond since the last
// commit. That covers a server that went on publishing while it could not write.
func (s *Store) restoreSubscriptions(now time.Time, list []pubsub.Saved, gone []wire.EID, sinceCommit time.Duration) {
	for _, saved := range list {
		saved.Reserved += uint64(min(max(sinceCommit, 0), mostLeap).Microseconds())
		s.publisher.Restore(now, saved)
	}
	for _, eid := range gone {
		if s.table.Get(eid) == nil {
			s.publisher.Removed(eid)
		}
	}
}
