package etr

import (
	"strings"
	"testing"
	"time"
)

// draftTable is section 6.2, copied cell by cell.
const draftTable = `
event                      | No state       | Periodic       | Stable         | AckWait        | Rejected
DB creation [session down] | -> Periodic A1 | N/A            | N/A            | N/A            | N/A
DB creation [session up]   | -> AckWait A2  | N/A            | N/A            | N/A            | N/A
DB deletion                | N/A            | -> No state A3 | -> No state A6 | -> No state A6 | -> No state
DB change                  | N/A            | - A1           | -> AckWait A2  | - A2           | -> AckWait A2
Session up                 | -              | -> Stable A4   | N/A            | N/A            | N/A
Session down               | -              | N/A            | -> Periodic A7 | -> Periodic A7 | -> Periodic A7
Recv Refresh               | -              | N/A            | -> AckWait A2  | - A2           | -> AckWait A2
Recv Refresh [rejected]    | -              | N/A            | -              | - A2           | -> AckWait A2
Recv ACK                   | -              | N/A            | -              | -> Stable      | -> AckWait A2
Recv Rejection             | -              | N/A            | -> Rejected    | -> Rejected    | -
Timer                      | N/A            | - A5           | N/A            | N/A            | N/A`

func cellsOf(row string) (cells []string) {
	for cell := range strings.SplitSeq(row, "|") {
		cells = append(cells, strings.TrimSpace(cell))
	}
	return cells
}

// TestRT6_2_StateMachine drives hostA into each state from outside, applies each
// event, and checks the next state and what is sent.
func TestRT6_2_StateMachine(t *testing.T) {
	rows := strings.Split(strings.TrimSpace(draftTable), "\n")
	names := cellsOf(rows[0])[1:]
	for on, row := range rows[1:] {
		cells := cellsOf(row)
		for from, text := range cells[1:] {
			t.Run(cells[0]+" in "+names[from], func(t *testing.T) {
				if text == "N/A" {
					if got := table[on][from]; got != (cell{na, none}) {
						t.Fatalf("the table has %v", got)
					}
					return
				}
				r := rigInState(t, state(from), input(on))
				r.cause(input(on))
				next, action, _ := strings.Cut(text+" ", " A")
				if strings.HasPrefix(text, "-> AckWait") {
					next, action = "-> AckWait", text[len(text)-1:]
				}
				want := strings.TrimSpace(strings.TrimPrefix(next, "->"))
				if want == "-" {
					want = names[from]
				}
				if got := names[r.stateOf(hostA)]; got != want {
					t.Fatalf("went to %s, want %s", got, want)
				}
				r.wantAction(strings.TrimSpace(action))
			})
		}
	}
}

func (r *rig) stateOf(host string) state {
	if id, ok := r.db.find(eid(host)); ok {
		return r.links[0].slots[id].state
	}
	return noState
}

func rigInState(t *testing.T, from state, on input) *rig {
	r := newRig(t)
	switch {
	case from == noState && on == dbCreationSessionDown:
		r.start()
	case from == noState && on == sessionUp, from == periodic:
		r.start(hostA).notify(r.wantUDP("+" + hostA)...)
	default:
		r.start(hostA).establish()
	}
	switch from {
	case noState:
		r.Remove(eid(hostA))
		r.ackAll()
		r.serveAll(true)
		r.pass(0)
		r.serve = nil
	case ackWait:
		r.refreshAll()
		r.wantFrames("+" + hostA)
	case rejected:
		r.reject(hostA, 1)
	}
	if got := r.stateOf(hostA); got != from {
		t.Fatalf("reached state %d, want %d", got, from)
	}
	return r
}

func (r *rig) cause(on input) {
	switch on {
	case dbCreationSessionDown, dbCreationSessionUp:
		r.Add(eid(hostA), nil)
	case dbDeletion:
		r.Remove(eid(hostA))
	case dbChange:
		r.Add(eid(hostA), locatorsOf(ownRLOC, otherRLOC))
	case sessionUp:
		r.Connected(r.now, r.id, false)
	case sessionDown:
		r.Disconnected(r.now, r.id, errCut)
	case recvRefresh:
		r.refreshAll()
	case recvRefreshRejected:
		r.refreshRejected()
	case recvAck:
		r.ack(hostA)
	case recvRejection:
		r.reject(hostA, 1)
	case timer:
		r.pass(time.Minute * 4 / 5)
		r.wantUDP()
		r.now = r.now.Add(time.Minute / 5)
	}
}

func (r *rig) wantAction(action string) {
	var udp, frames []string
	switch action {
	case "1", "5":
		udp = []string{"+" + hostA}
	case "2":
		frames = []string{"+" + hostA}
	case "3":
		udp = []string{"-" + hostA}
	case "6":
		frames = []string{"-" + hostA}
	}
	r.notify(r.wantUDP(udp...)...)
	r.wantFrames(frames...)

	if action == "4" {
		r.frame(20, unhex("04 0000 20 0001 0a090909")) // Some Refresh keeps the session up.
	}
	counts := r.serveAll(false)
	r.pass(3 * time.Minute)
	timerRuns := action == "1" || action == "5" || action == "7"
	if n := counts[eid(hostA)]; timerRuns && n < 3 || !timerRuns && n > 0 {
		r.t.Fatalf("%d periodic registrations in three minutes", n)
	}
}
