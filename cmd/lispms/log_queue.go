package main

import (
	"bytes"
	"io"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

const (
	// logQueueLines may wait, besides the batch that is being written.
	logQueueLines = 4096
	logDrainTime  = time.Second
)

// logQueue is a writer that never blocks. The server logs under its lock, so a
// stalled reader of standard error would otherwise stop it.
type logQueue struct {
	out      io.Writer
	warnings zerolog.Logger // writes straight to out
	wake     chan struct{}
	drained  chan struct{}

	mu      sync.Mutex
	lines   [][]byte
	dropped int // after the last of lines
	closed  bool
}

// newLogQueue writes to out until close.
func newLogQueue(out io.Writer) *logQueue {
	q := &logQueue{out: out, warnings: loggerTo(out, isTerminal(out)), wake: make(chan struct{}, 1), drained: make(chan struct{})}
	go q.drain()
	return q
}

// Write takes one line, or counts it as dropped.
func (q *logQueue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.lines) < logQueueLines {
		q.lines = append(q.lines, bytes.Clone(line))
	} else {
		q.dropped++
	}
	q.poke()
	return len(line), nil
}

func (q *logQueue) poke() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *logQueue) drain() {
	defer close(q.drained)
	for range q.wake {
		q.mu.Lock()
		lines, dropped, closed := q.lines, q.dropped, q.closed
		q.lines, q.dropped = nil, 0
		q.mu.Unlock()
		for _, line := range lines {
			_, _ = q.out.Write(line) // There is nowhere to report a failure.
		}
		if dropped > 0 {
			q.warnings.Warn().Int("lines", dropped).Msg("standard error was read too slowly, and log lines were dropped")
		}
		if closed {
			return
		}
	}
}

// close waits until what is queued has been written, or for logDrainTime.
func (q *logQueue) close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.poke()
	select {
	case <-q.drained:
	case <-time.After(logDrainTime):
	}
}
