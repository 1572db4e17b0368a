package xtr_test

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/lispms/lispms/xtr"
)

// scriptedServer is a Map-Server whose bytes are written out from the draft.
type scriptedServer struct {
	t    *testing.T
	udp  *net.UDPConn
	tcp  *net.TCPListener
	conn net.Conn
}

func (s *scriptedServer) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// admit answers a Map-Register with r, and accepts the connection.
func (s *scriptedServer) admit() {
	s.t.Helper()
	b := make([]byte, 1500)
	n, from, err := s.udp.ReadFromUDPAddrPort(b)
	s.must(err)
	if b = b[:n]; b[0]>>4 != 3 || b[2]&0x20 == 0 {
		s.t.Fatalf("not a Map-Register with r: %x", b)
	}
	b[0], b[2] = 0x48, 0x20
	clear(b[16:48])
	mac := hmac.New(sha256.New, []byte("s3cret"))
	mac.Write(b)
	copy(b[16:], mac.Sum(nil))
	_, err = s.udp.WriteToUDPAddrPort(b, from)
	s.must(err)
	conn, err := s.tcp.Accept()
	s.must(err)
	s.t.Cleanup(func() { conn.Close() })
	s.must(conn.SetDeadline(time.Now().Add(etrPatience)))
	s.conn = conn
}

// send writes one byte at a time.
func (s *scriptedServer) send(text string) {
	s.t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	s.must(err)
	for i := range b {
		_, err := s.conn.Write(b[i : i+1])
		s.must(err)
	}
}

// expect reads a frame of that type and ID, and returns its data.
func (s *scriptedServer) expect(frameType uint16, id uint32) []byte {
	s.t.Helper()
	header := make([]byte, 8)
	_, err := io.ReadFull(s.conn, header)
	s.must(err)
	rest := make([]byte, binary.BigEndian.Uint16(header[2:])-8)
	_, err = io.ReadFull(s.conn, rest)
	s.must(err)
	data, marked := bytes.CutSuffix(rest, []byte{0x9f, 0xac, 0xad, 0xe9})
	if !marked || binary.BigEndian.Uint16(header) != frameType || binary.BigEndian.Uint32(header[4:]) != id {
		s.t.Fatalf("got %x %x, want type %d and ID %d", header, rest, frameType, id)
	}
	return data
}

func startScripted(t *testing.T, change ...func(*xtr.ETRConfig)) (*scriptedServer, *runningETR) {
	udp, addr := loopbackUDP(t)
	s := &scriptedServer{t: t, udp: udp}
	var err error
	s.tcp, err = net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	s.must(err)
	t.Cleanup(func() { s.tcp.Close() })
	s.must(s.tcp.SetDeadline(time.Now().Add(etrPatience)))
	config := etrConfig(addr, "192.0.2.7")
	config.Session.Port = s.tcp.Addr().(*net.TCPAddr).AddrPort().Port()
	for _, f := range change {
		f(&config)
	}
	e := startETR(t, config, etrHost)
	s.admit()
	s.send("0014 000f 00000000 00 0000 9facade9")
	s.expect(17, 0)
	s.send("0012 0013 00000063 20 0001 0a000001 9facade9")
	e.settle(xtr.TCP, 1)
	return s, e
}

func TestRT3_TheETRClosesOnABadEndMarkerAndReturns(t *testing.T) {
	t.Parallel()
	s, e := startScripted(t)
	s.send("0014 000f 00000007 00 0000 9facade8")
	if got := s.expect(16, 1); got[0] != 2 {
		t.Fatalf("error %x", got)
	}
	if _, err := s.conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Fatalf("the session goes on: %v", err)
	}
	if got := e.await(xtr.ETRSessionDown); !strings.Contains(got.String(), "end marker") {
		t.Fatal(got)
	}
	s.admit()
	s.send("0014 000f 00000000 00 0000 9facade9")
	s.expect(17, 0)
}

func TestRT5_TheETRAnswersAnUnknownTypeButNeverAnError(t *testing.T) {
	t.Parallel()
	s, e := startScripted(t)
	s.send("0010 000d 00000001 ff 9facade9") // An Error Notification, and unreadable too.
	s.send("0010 0018 00000002 01 000000 0011 0070 00000000 9facade9")
	s.send("fde8 000e 00000003 abcd 9facade9")
	if got := hex.EncodeToString(s.expect(16, 1)); got != "01000000fde8000e00000003abcd" {
		t.Fatal(got)
	}
	e.await(xtr.ETRServerError)
	e.Remove(etrHost)
	if got := s.expect(17, 2); binary.BigEndian.Uint32(got[48:]) != 0 {
		t.Fatalf("not a withdrawal: %x", got)
	}
}
