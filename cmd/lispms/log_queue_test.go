package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
)

// stalledWriter takes nothing until resume is closed.
type stalledWriter struct {
	resume chan struct{}
	text   strings.Builder
}

func (w *stalledWriter) Write(b []byte) (int, error) {
	<-w.resume
	return w.text.Write(b)
}

func TestAFullLogQueueDropsAndSaysHowMuch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := &stalledWriter{resume: make(chan struct{})}
		q := newLogQueue(out)
		fmt.Fprintln(q, "first")
		synctest.Wait()
		want := "first\n"
		for i := range logQueueLines + 7 {
			if fmt.Fprintln(q, i); i < logQueueLines {
				want += fmt.Sprintln(i)
			}
		}
		close(out.resume)
		synctest.Wait()
		fmt.Fprintln(q, "last")
		q.close()
		rest, inOrder := strings.CutPrefix(out.text.String(), want)
		if warning, last, _ := strings.Cut(rest, "\n"); !inOrder || !strings.Contains(warning, `"level":"warn","lines":7,`) || last != "last\n" {
			t.Errorf("after the queued lines came %.200q", rest)
		}
	})
}

func TestAStuckLogDelaysTheExitByASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := &stalledWriter{resume: make(chan struct{})}
		defer close(out.resume)
		q, began := newLogQueue(out), time.Now()
		fmt.Fprintln(q, "line")
		if q.close(); time.Since(began) != time.Second {
			t.Errorf("it waited %s", time.Since(began))
		}
	})
}

func TestServeGoesOnWhileStandardErrorIsBlocked(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	expect := fakeSystemd(t)
	const text = "listen: {udp: 127.0.0.1:0, tcp: 127.0.0.1:0}\nadmin: {listen: off}\nsites: [{name: a, keys: {secret: s3cret}, prefixes: 10.0.0.0/8}]\n"
	if err := os.WriteFile("lispms.yaml", []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]int{"lispms.yaml": 0, "absent.yaml": exitFailure} {
		stderr := &stalledWriter{resume: make(chan struct{})}
		defer close(stderr.resume)
		ctx, stop := context.WithCancel(t.Context())
		status := make(chan int, 1)
		go func() { status <- run(ctx, []string{"serve", "--config", path}, nil, io.Discard, stderr) }()
		if want == 0 {
			expect("READY=1")
		}
		stop()
		select {
		case got := <-status:
			if got != want {
				t.Errorf("%s: status %d", path, got)
			}
		case <-time.After(20 * time.Second):
			t.Fatalf("%s: it waits for standard error", path)
		}
	}
}

func TestServeSaysWhyItFailed(t *testing.T) {
	if status, _, stderr := runLine(t, "serve", "--config", "absent.yaml"); status != exitFailure || strings.Count(stderr, "lispms: absent.yaml: no such file") != 1 {
		t.Errorf("status %d, %q", status, stderr)
	}
}
