package integration

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
)

// valve is a node's way to etcd, or a member's way to the others. While it is cut
// it holds all bytes back, as a network does, and afterwards it delivers them late.
type valve struct {
	gate      sync.RWMutex
	isCut     bool
	endpoints []string
}

func (v *valve) cut()  { v.gate.Lock(); v.isCut = true }
func (v *valve) mend() { v.isCut = false; v.gate.Unlock() }

func (v *valve) mendIfCut() {
	if v.isCut {
		v.mend()
	}
}

func (v *valve) waitUntilOpen() {
	v.gate.RLock()
	defer v.gate.RUnlock()
}

// newValve returns a node's way to every member.
func (f *fabric) newValve() *valve {
	f.t.Helper()
	v := new(valve)
	for i := range f.members {
		v.endpoints = append(v.endpoints, f.relay(f.member(i), func([]byte) []*valve { return []*valve{v} }))
	}
	f.t.Cleanup(v.mendIfCut)
	return v
}

// partMembers gives each member a valve to the others. It goes before startEtcd.
func (f *fabric) partMembers(members int) {
	f.t.Helper()
	valves := make([]*valve, members)
	for i := range valves {
		valves[i] = new(valve)
	}
	for i, callee := range valves {
		callee.endpoints = []string{f.relay(f.addr(101+i, peerPort), func(request []byte) []*valve {
			for _, caller := range valves {
				// Raft's requests name their sender.
				if bytes.Contains(request, []byte("X-Peerurls: http://"+caller.endpoints[0]+"\r\n")) {
					return []*valve{callee, caller}
				}
			}
			return []*valve{callee}
		})}
	}
	for _, v := range valves {
		f.t.Cleanup(v.mendIfCut)
	}
	f.peerValves = valves
}

// relay returns an address whose connections lead to another, through the valves
// that their first bytes call for.
func (f *fabric) relay(to netip.AddrPort, valvesFor func(first []byte) []*valve) string {
	f.t.Helper()
	listener, err := net.Listen("tcp", f.addr(200, 0).String())
	if err != nil {
		f.t.Fatal(err)
	}
	var running sync.WaitGroup
	f.t.Cleanup(func() { listener.Close(); running.Wait() })
	join := func(near net.Conn) {
		defer near.Close()
		far, err := net.Dial("tcp", to.String())
		if err != nil {
			return
		}
		context.AfterFunc(f.t.Context(), func() { near.Close(); far.Close() })
		first := make([]byte, 4<<10)
		n, err := near.Read(first)
		if err != nil {
			far.Close()
			return
		}
		valves := valvesFor(first[:n])
		running.Go(func() { carry(io.MultiReader(bytes.NewReader(first[:n]), near), far, valves) })
		carry(far, near, valves)
	}
	running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { join(near) })
		}
	})
	return listener.Addr().String()
}

func carry(from io.Reader, to io.WriteCloser, valves []*valve) {
	defer to.Close()
	for b := make([]byte, 64<<10); ; {
		n, readErr := from.Read(b)
		for _, v := range valves {
			v.waitUntilOpen()
		}
		if _, err := to.Write(b[:n]); err != nil || readErr != nil {
			return
		}
	}
}
