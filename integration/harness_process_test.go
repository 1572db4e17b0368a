package integration

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. It is generous, since only a failure spends it.
const patience = 60 * time.Second

// binary is the lispms under test.
var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "lispms-integration")
	if err != nil {
		panic(err)
	}
	// The SCTP guest has no Go, and is given a binary beside the tests.
	if binary, _ = filepath.Abs("../lispms"); os.Getenv("IN_GUEST") == "" {
		binary = filepath.Join(dir, "lispms")
		if out, err := exec.Command("go", "build", "-o", binary, "../cmd/lispms").CombinedOutput(); err != nil {
			fmt.Fprintf(os.Stderr, "building lispms: %v\n%s", err, out)
			os.Exit(1)
		}
	}
	status := m.Run()
	os.RemoveAll(dir)
	os.Exit(status)
}

// eventually polls until check returns nil, and fails with its last error.
func eventually(t testing.TB, check func() error) {
	t.Helper()
	eventuallyWithin(t, patience, check)
}

func eventuallyWithin(t testing.TB, limit time.Duration, check func() error) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", limit, err)
		}
		time.Sleep(pause)
	}
}

// output collects what a process prints.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(b)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// lines returns the whole lines that contain every part.
func (o *output) lines(parts ...string) (found []string) {
next:
	for line := range strings.Lines(o.String()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue next
			}
		}
		if line, whole := strings.CutSuffix(line, "\n"); whole {
			found = append(found, line)
		}
	}
	return found
}

// process is a running command. The test's end kills it.
type process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdin          io.WriteCloser
	stdout, stderr output
	exited         chan struct{}
}

// launcher makes commands: exec.Command, or the Command of a netns.Host.
type launcher func(name string, args ...string) *exec.Cmd

// start runs lispms on this host.
func start(t testing.TB, args ...string) *process {
	t.Helper()
	return startCommand(t, exec.Command(binary, args...))
}

func startCommand(t testing.TB, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.stdout, &p.stderr, time.Second
	cmd.Env = append(cmd.Environ(), "XDG_STATE_HOME="+t.TempDir())
	var err error
	if p.stdin, err = cmd.StdinPipe(); err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.kill()
		if log := p.stderr.String(); strings.Contains(log, "panic:") || strings.Contains(log, "DATA RACE") {
			t.Errorf("%v panicked or raced:\n%s", cmd.Args, log[:min(len(log), 8000)])
		}
		if t.Failed() {
			t.Logf("%v\nstdout:\n%s\nstderr:\n%s", cmd.Args, tail(p.stdout.String()), tail(p.stderr.String()))
		}
	})
	return p
}

func tail(s string) string { return s[max(0, len(s)-4000):] }

// run runs lispms to its end.
func run(t testing.TB, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	p := start(t, args...)
	status = p.wait()
	return p.stdout.String(), p.stderr.String(), status
}

// succeed runs lispms, wants status 0 and returns the standard output.
func succeed(t testing.TB, args ...string) string {
	t.Helper()
	stdout, _, status := run(t, args...)
	if status != 0 {
		t.Fatalf("lispms %s: exit status %d", strings.Join(args, " "), status)
	}
	return stdout
}

func (p *process) wait() (status int) {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Fatalf("%v is still running after %s", p.cmd.Args, patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

func (p *process) signal(s os.Signal) { _ = p.cmd.Process.Signal(s) }

// kill is kill -9.
func (p *process) kill() {
	p.signal(os.Kill)
	<-p.exited
}

// stop sends SIGTERM and wants a clean exit.
func (p *process) stop() {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	if status := p.wait(); status != 0 {
		p.t.Fatalf("%v: exit status %d after SIGTERM", p.cmd.Args, status)
	}
}

// say writes a line to the standard input.
func (p *process) say(format string, args ...any) {
	p.t.Helper()
	if _, err := fmt.Fprintf(p.stdin, format+"\n", args...); err != nil {
		p.t.Fatal(err)
	}
}

// lines returns the lines of either stream that contain every part.
func (p *process) lines(parts ...string) []string {
	return append(p.stdout.lines(parts...), p.stderr.lines(parts...)...)
}

// waitFor returns the first line of either stream that contains every part.
func (p *process) waitFor(parts ...string) string {
	p.t.Helper()
	return p.waitForCount(1, parts...)[0]
}

func (p *process) waitForCount(n int, parts ...string) (found []string) {
	p.t.Helper()
	eventually(p.t, func() error {
		var exited bool
		select {
		case <-p.exited:
			exited = true
		default:
		}
		if found = p.lines(parts...); len(found) >= n {
			return nil
		} else if exited {
			p.t.Fatalf("%v ended without printing %q", p.cmd.Args, parts)
		}
		return fmt.Errorf("%v printed %q %d times, want %d", p.cmd.Args, parts, len(found), n)
	})
	return found
}

func writeFile(t testing.TB, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func wantContains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("missing %q in:\n%s", part, text)
		}
	}
}
