package admin

import (
	"context"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

// pipes is a listener of connections without any buffer.
type pipes struct {
	conns  chan net.Conn
	closed context.Context
	close  func()
}

func (p pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed.Done():
		return nil, net.ErrClosed
	}
}

func (p pipes) Close() error { p.close(); return nil }
func (pipes) Addr() net.Addr { return &net.TCPAddr{} }

func TestAStalledFollowerIsDroppedAndAQuietOneStays(t *testing.T) {
	for reads, want := range map[bool]int64{false: 0, true: 1} {
		synctest.Test(t, func(t *testing.T) {
			b, listener := newBench(16), pipes{conns: make(chan net.Conn)}
			listener.closed, listener.close = context.WithCancel(context.Background())
			go func() { _ = b.Serve(t.Context(), listener, nil) }()
			client, server := net.Pipe()
			defer client.Close()
			listener.conns <- server
			_, _ = io.WriteString(client, "GET /api/v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
			if reads {
				go func() { _, _ = io.Copy(io.Discard, client) }()
			}
			if synctest.Wait(); b.followers.Load() != 1 {
				t.Fatal("not following")
			}
			time.Sleep(2 * max(writeTimeout, idleTimeout))
			if got := b.followers.Load(); got != want {
				t.Errorf("reads %t: %d followers", reads, got)
			}
		})
	}
}
