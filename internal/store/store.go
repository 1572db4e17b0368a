// Package store keeps a Map-Server's registrations, subscriptions and nonces in
// a bbolt file, so that a restart is no outage. docs/state.md has the format.
//
// A key for each prefix would cost many times what a Registration does. So the
// table is kept as a log of segments, each with many changes. When the log has
// outgrown the table, a checkpoint adds the whole table to it, slice by slice
// among the changes, and then drops all that came before.
//
// Changes are encoded into a bounded buffer under the core's lock, and committed
// by Run, which alone touches the disk.
package store

import (
	"context"
	"time"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/mapserver"
	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
)

const (
	commitEvery = 200 * time.Millisecond
	// bufferLimit is some 3 million changes.
	bufferLimit = 64 << 20
)

// Store follows one core. Call Open, Hold, Run and Close, in that order.
type Store struct {
	table     *registration.Table
	publisher *pubsub.Publisher
	restorer  *registration.Restorer
	stopping  context.Context
	opened    time.Time
	log       zerolog.Logger
	metrics   *metrics

	// Guarded by the core's lock.
	buffer buffer
	cursor uint64 // the next change in the journal
	// published is a segment before which every change has reached the backlogs.
	published uint64
	warned    bool // of the present overflow
	// closedByStop had live sessions, which a last checkpoint would not find.
	closedByStop []registration.ETRID

	writer
}

// Open locks dir and loads its state into a core that has served nobody and has
// not been advanced. Sessions that close after ctx has ended are stored as live.
// The caller holds the core alone.
func Open(ctx context.Context, now time.Time, dir string, core *mapserver.Core, log zerolog.Logger) (*Store, error) {
	s := &Store{
		table: core.Table, publisher: core.Publisher, restorer: core.Table.Restore(), cursor: core.Table.Journal().Head(),
		stopping: ctx, opened: time.Now(), log: log, metrics: newMetrics(),
	}
	s.buffer.open.number = 1
	var err error
	if s.folder, err = lockFolder(dir); err != nil {
		return nil, explain(dir, err)
	}
	if err := s.load(now); err != nil {
		s.release()
		return nil, explain(dir, err)
	}
	core.Table.SetKeeper(s)
	core.Follow(s)
	return s, nil
}

// Hold starts the timers of what was restored. The caller holds the core alone.
func (s *Store) Hold(now time.Time) {
	s.restorer.Hold(now)
	s.restorer = nil
}

// Run commits until ctx ends.
func (s *Store) Run(ctx context.Context, guard mapserver.Guard) {
	ticker := time.NewTicker(commitEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			s.step(time.Now(), guard)
		}
	}
}

// Close writes all that is left, and frees the folder. The caller holds the core alone.
func (s *Store) Close(now time.Time) {
	defer s.release()
	s.Advance(now)
	for replaced := false; ; {
		s.replaceBadFile(now, unguarded{})
		if s.retryAt = now; !s.flush(now, unguarded{}) {
			if s.damage != nil && !replaced {
				replaced = true
				continue
			}
			s.log.Error().Str("dir", s.folder.dir).Msg("stopping without the latest state on disk")
			return
		}
		if !s.incomplete {
			s.folder.touch(now)
			return
		}
		s.continueCheckpoint(unguarded{})
	}
}

func (s *Store) release() {
	if s.file != nil {
		s.file.close()
	}
	s.folder.unlock()
}

// unguarded is the Guard of a caller that already holds the core.
type unguarded struct{}

func (unguarded) Read(f func())                { f() }
func (unguarded) Update(f func(now time.Time)) { f(time.Time{}) }

// Advance implements mapserver.Follower.
func (s *Store) Advance(time.Time) time.Time {
	journal := s.table.Journal()
	if s.cursor < journal.Oldest() {
		s.buffer.overflowed = true
	}
	for ; s.cursor < journal.Head() && !s.buffer.overflowed; s.cursor++ {
		switch c := journal.At(s.cursor); {
		case c.ETR.ID.IsStatic():
			s.buffer.static(c.EID, c.Claim != nil)
		case c.Remote && !c.Ceded:
		case c.Claim == nil || c.Ceded:
			s.buffer.remove(c.EID, c.ETR)
		default:
			s.buffer.KeepRegistration(c.EID, c.ETR, c.Claim, c.Stamp)
		}
	}
	s.cursor = journal.Head()
	s.notePublished()
	// The writer may be stuck in the disk, so it cannot be the one to say this.
	if s.buffer.overflowed && !s.warned {
		s.warned = true
		s.metrics.overflows.Inc()
		s.metrics.degraded.Set(1)
		s.log.Error().Str("dir", s.folder.dir).Msg("the store has fallen behind: changes are in memory only until the table has been written afresh")
	}
	return time.Time{}
}

func (s *Store) notePublished() {
	if s.publisher.CaughtUp() {
		s.published = s.buffer.open.number
	}
}

// KeepSession implements registration.Keeper.
func (s *Store) KeepSession(etr registration.ETRID, live bool) {
	if live || s.stopping.Err() == nil {
		s.buffer.KeepSession(etr, live)
	} else {
		s.closedByStop = append(s.closedByStop, etr)
	}
}

// KeepNonce implements registration.Keeper.
func (s *Store) KeepNonce(etr registration.ETRID, site string, nonce uint64) {
	s.buffer.KeepNonce(etr, site, nonce)
}
