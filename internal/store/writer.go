package store

import (
	"errors"
	"io/fs"
	"time"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/registration"
)

const (
	retryEvery    = time.Second
	complainEvery = time.Minute

	// What one hold of the core's lock may do, for some 100 µs.
	exportSlice  = 512
	collectSlice = 128
	// What one step may do. The time keeps the next commit from being late.
	stepSlices = 512
	stepTime   = commitEvery / 2

	// leastGarbage is how many outdated records are never worth a checkpoint.
	leastGarbage = 1 << 16
)

// writer is the part of a Store that belongs to whoever commits.
type writer struct {
	folder *folder
	file   *file // nil while none can be made
	damage error // why file must be set aside

	// pending is kept until it is written, so a failed write loses nothing.
	pending    batch
	written    []segment // for the buffer to use again
	weight     int       // of the log, in records
	checkpoint *checkpoint
	// incomplete says that the log lacks changes until a checkpoint has ended.
	incomplete bool

	failing                         bool
	retryAt, complainAt, touchAgain time.Time
}

type checkpoint struct {
	first  uint64 // segment
	before int    // the weight of the segments before that
	cursor registration.ExportCursor
	done   bool
}

// step is one turn of Run.
func (s *Store) step(now time.Time, guard mapserver.Guard) {
	s.replaceBadFile(now, guard)
	if s.flush(now, guard) {
		s.continueCheckpoint(guard)
	}
}

// flush commits what has changed, and reports whether the disk took it.
func (s *Store) flush(now time.Time, guard mapserver.Guard) bool {
	if !s.failing {
		s.gather(guard)
	} else if now.Before(s.retryAt) {
		return false
	}
	if !s.pending.empty() || s.file == nil {
		if err := s.commit(now); err != nil {
			s.fail(now, err)
			return false
		}
	}
	if s.failing {
		// What has piled up since comes before the all-clear.
		s.failing = false
		return s.flush(now, guard)
	}
	if s.incomplete {
		return true
	}
	if !s.complainAt.IsZero() {
		s.complainAt = time.Time{}
		s.metrics.degraded.Set(0)
		s.log.Info().Str("dir", s.folder.dir).Msg("the store has recovered, and holds everything again")
	}
	if !now.Before(s.touchAgain) {
		s.touchAgain = now.Add(aliveEvery)
		s.folder.touch(now)
	}
	return true
}

// gather fills the pending batch. The log is cut in the same hold of the lock as
// the last subscription is collected, so that the two are of one moment.
func (s *Store) gather(guard mapserver.Guard) {
	b := &s.pending
	var cut, lost bool
	var next uint64
	var live int
	_, alone := guard.(unguarded)
	for start := time.Now(); !cut; {
		guard.Update(func(now time.Time) {
			var more bool
			b.subscriptions, more = s.publisher.Collect(b.subscriptions, collectSlice)
			if cut = !more || !alone && time.Since(start) > stepTime; !cut {
				return
			}
			s.buffer.recycle(s.written)
			s.Advance(now)
			b.segments, lost = s.buffer.take()
			s.written, s.warned = nil, false
			next, live = s.buffer.open.number, s.table.ExportSize()
			if s.notePublished(); !more {
				b.published = s.published
			}
		})
	}
	for i := range b.segments {
		s.weight += b.segments[i].weight()
	}

	if lost {
		s.loseLog()
	}
	switch c := s.checkpoint; {
	case c == nil && (s.incomplete || s.weight > 2*live+leastGarbage):
		s.checkpoint = &checkpoint{first: next, before: s.weight}
	case c != nil && c.done && (b.published >= c.first || s.incomplete):
		b.dropBefore = c.first
	}
}

// loseLog notes that only a new checkpoint can make the log whole.
func (s *Store) loseLog() {
	s.incomplete, s.checkpoint, s.pending.dropBefore = true, nil, 0
	if s.complainAt.IsZero() {
		s.complainAt = s.opened // Any time that has passed.
	}
	s.metrics.degraded.Set(1)
}

func (s *Store) continueCheckpoint(guard mapserver.Guard) {
	c, start := s.checkpoint, time.Now()
	for i, room := 0, true; c != nil && !c.done && room && i < stepSlices && time.Since(start) < stepTime; i++ {
		// Readers never touch the buffer, so sharing the lock with them is enough.
		guard.Read(func() {
			if c.done = s.table.Export(&c.cursor, &s.buffer, exportSlice); c.done {
				for _, etr := range s.closedByStop {
					s.buffer.KeepSession(etr, true)
				}
				for _, static := range s.table.Config().Static {
					s.buffer.static(static.EID, true)
				}
			}
			room = s.buffer.size < s.buffer.limit/4
		})
	}
}

func (s *Store) commit(now time.Time) (err error) {
	if s.damage != nil {
		return s.damage
	}
	if s.file == nil {
		if s.file, err = createFile(s.folder.path()); err != nil {
			return err
		}
	}
	start := time.Now()
	written, size, err := s.file.write(now, &s.pending)
	if errors.Is(err, errDamaged) {
		s.damage = err
	}
	if err != nil {
		return err
	}
	s.metrics.committed(time.Since(start), written, size)
	if c := s.checkpoint; c != nil && c.done && s.pending.dropBefore == c.first {
		s.weight, s.checkpoint, s.incomplete = s.weight-c.before, nil, false
		s.metrics.checkpoints.Inc()
	}
	s.written, s.pending = s.pending.segments, batch{published: s.pending.published}
	return nil
}

func (s *Store) fail(now time.Time, err error) {
	s.failing, s.retryAt = true, now.Add(retryEvery)
	s.metrics.writeErrors.Inc()
	s.metrics.degraded.Set(1)
	if !now.Before(s.complainAt) {
		s.complainAt = now.Add(complainEvery)
		s.log.Error().Str("dir", s.folder.dir).Err(err).Msg("cannot write the state: changes are in memory only until the disk takes them")
	}
}

// replaceBadFile starts afresh if the open file is damaged, or is no longer the
// one that the next start would read.
func (s *Store) replaceBadFile(now time.Time, guard mapserver.Guard) {
	if s.damage == nil && (s.file == nil || s.folder.holds(s.file)) {
		return
	}
	if s.damage == nil {
		s.damage = errors.New("the file was removed or replaced")
	}
	if err := s.setAside(now, s.damage, "writing a new one"); errors.Is(err, fs.ErrNotExist) {
		s.log.Error().Str("dir", s.folder.dir).Msg("the store has been removed: writing a new one")
	} else if err != nil {
		s.fail(now, err)
		return
	}
	s.damage, s.failing, s.pending, s.weight = nil, false, batch{}, 0
	s.loseLog()
	guard.Update(func(time.Time) { s.publisher.SaveAll() })
}

func (s *Store) setAside(now time.Time, cause error, then string) error {
	if s.file != nil {
		s.file.close()
		s.file = nil
	}
	name, err := s.folder.setAside(now)
	if err != nil {
		return errors.Join(cause, err)
	}
	s.metrics.setAside.Inc()
	s.log.Error().Err(cause).Str("kept_as", name).Msg("set a damaged store aside: " + then)
	return nil
}
