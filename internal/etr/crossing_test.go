package etr

import "testing"

func TestRemovingARejectedPrefixWithdrawsARegistrationOnItsWay(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	r.refreshAll()
	r.wantFrames("+" + hostA)
	r.reject(hostA, 1) // Unasked, by a reload. The Registration may yet be accepted.
	r.Remove(eid(hostA))
	r.wantFrames("-" + hostA)
}

func TestAHostThatReturnsTwiceIsRepeatedOnce(t *testing.T) {
	r := newRig(t).start(hostA).establish()
	r.tell(hostA, otherRLOC)
	r.refreshAll()
	r.tell(hostA, ownRLOC)
	r.wantFrames("+" + hostA)
	r.tell(hostA, otherRLOC)
	r.tell(hostA, ownRLOC)
	r.wantFrames()
}
