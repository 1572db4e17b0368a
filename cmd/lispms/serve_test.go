package main

import (
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// fakeSystemd returns a function that waits for the next notification.
func fakeSystemd(t *testing.T) (expect func(prefix string)) {
	t.Chdir(t.TempDir()) // A socket's path must be short.
	conn, err := net.ListenPacket("unixgram", "notify")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	t.Setenv("NOTIFY_SOCKET", "notify")
	return func(prefix string) {
		t.Helper()
		message := make([]byte, 4096)
		if err := conn.SetReadDeadline(time.Now().Add(time.Minute)); err != nil {
			t.Fatal(err)
		}
		if n, _, err := conn.ReadFrom(message); !strings.HasPrefix(string(message[:n]), prefix) {
			t.Fatalf("systemd got %q, %v; want %q", message[:n], err, prefix)
		}
	}
}

func TestServeReloadsAndStops(t *testing.T) {
	const base = "listen: {udp: 127.0.0.1:0, tcp: 127.0.0.1:0}\nadmin: {listen: off}\nsites: [{name: a, keys: {secret: s3cret}, prefixes: 10.0.0.0/8}]\n"
	expect := fakeSystemd(t)
	path := filepath.Join(t.TempDir(), "lispms.yaml")
	write := func(text string) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write(base)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var log strings.Builder
	status := make(chan int, 1)
	go func() { status <- run(ctx, []string{"serve", "--config", path}, nil, io.Discard, &log) }()
	expect("READY=1")

	for _, step := range []struct{ text, outcome string }{
		{base + "timer: {}", "Reload refused: " + path + `:4: unknown key "timer"`},
		{base + "timers: {dead-peer: 9s}", "Reload refused: changing timers.dead-peer"},
		{strings.Replace(base, "s3cret", "s3cret2", 1), "Configuration reloaded"},
	} {
		write(step.text)
		if err := syscall.Kill(os.Getpid(), syscall.SIGHUP); err != nil {
			t.Fatal(err)
		}
		expect("RELOADING=1")
		expect("READY=1\nSTATUS=" + step.outcome)
	}

	stop()
	expect("STOPPING=1")
	if got := <-status; got != 0 || !strings.Contains(log.String(), "lispms.yaml:4: unknown key") || strings.Contains(log.String(), "s3cret") {
		t.Errorf("status %d, log:\n%s", got, &log)
	}
}
