package integration

import (
	"crypto/hmac"
	"crypto/sha1"
	byteorder "encoding/binary"
	"encoding/hex"
	"os"
	"slices"
	"testing"

	"github.com/lispms/lispms/internal/testenv"
)

// conversation is what one ETR and its Map-Server said in a capture.
type conversation struct {
	registers, notifies [][]byte
	sent, answered      []byte // the two directions of the session
}

// readCapture splits IPv4 over Ethernet, in a little-endian pcap file, by ETR.
func readCapture(t *testing.T, path string, server [4]byte) map[[4]byte]*conversation {
	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	conversations := map[[4]byte]*conversation{}
	for rest := file[24:]; len(rest) > 0; rest = rest[16+byteorder.LittleEndian.Uint32(rest[8:]):] {
		ip := rest[16+14:]
		segment, etr := ip[4*(ip[0]&15):byteorder.BigEndian.Uint16(ip[2:])], [4]byte(ip[12:])
		fromServer := etr == server
		if fromServer {
			etr = [4]byte(ip[16:])
		}
		if conversations[etr] == nil {
			conversations[etr] = new(conversation)
		}
		switch c, udp := conversations[etr], ip[9] == 17; {
		case udp && fromServer:
			c.notifies = append(c.notifies, segment[8:])
		case udp:
			c.registers = append(c.registers, segment[8:])
		case fromServer:
			c.answered = append(c.answered, segment[4*(segment[12]>>4):]...)
		default:
			c.sent = append(c.sent, segment[4*(segment[12]>>4):]...)
		}
	}
	return conversations
}

// signAgain puts our key's HMAC-SHA-1 into a message, without our codec.
func signAgain(message []byte) []byte {
	clear(message[16:36])
	mac := hmac.New(sha1.New, []byte(siteSecret))
	mac.Write(message)
	copy(message[16:], mac.Sum(nil))
	return message
}

func cutFrames(stream []byte) (frames [][]byte) {
	for len(stream) > 0 {
		length := byteorder.BigEndian.Uint16(stream[2:])
		frames, stream = append(frames, stream[:length]), stream[length:]
	}
	return frames
}

func TestTwoRealRoutersGetTheCapturedAnswers(t *testing.T) {
	t.Parallel()
	conversations := readCapture(t, testenv.Vectors(t, "routers.pcap"), [4]byte{10, 0, 123, 1})
	if len(conversations) != 2 {
		t.Fatalf("%d ETRs in the capture", len(conversations))
	}
	s := serve(t, `
sessions: {admit: authenticated}
sites:
  - name: captured
    keys: [{id: 0, secret: `+siteSecret+`}]
    prefixes:
      - {prefix: 10.0.0.0/24, more-specifics: true}
      - {prefix: "fc00::/64", more-specifics: true}
      - {prefix: 192.168.0.0/16, instance: 100, more-specifics: true}
      - {prefix: "fc00:192:168::/48", instance: 100, more-specifics: true}`)
	for etr, c := range conversations {
		r := s.router(0)
		var got, want []string
		for _, register := range c.registers {
			r.send(signAgain(register))
		}
		for _, notify := range c.notifies {
			got, want = append(got, hex.EncodeToString(r.receive())), append(want, hex.EncodeToString(signAgain(notify)))
		}
		for _, frame := range cutFrames(c.sent) {
			signAgain(frame[8 : len(frame)-4])
		}
		r.dial()
		for i, captured := range cutFrames(c.answered) {
			frame, err := r.readFrame()
			if err != nil {
				t.Fatal(err)
			}
			if i == 0 {
				r.write(c.sent) // Only after the Refresh, as the routers did.
			}
			clear(frame[4:8])
			clear(captured[4:8])
			got, want = append(got, hex.EncodeToString(frame)), append(want, hex.EncodeToString(captured))
		}
		slices.Sort(got)
		if slices.Sort(want); len(want) < 13 || !slices.Equal(got, want) {
			t.Errorf("ETR %v:\ngot  %s\nwant %s", etr, got, want)
		}
		// The answer to an unknown frame comes next, so the server has said no more.
		r.write([]byte{0, 99, 0, 8, 0x9f, 0xac, 0xad, 0xe9})
		r.wantFrame(16)
	}
}
