package pubsub

import (
	"slices"
	"testing"
	"time"
)

type store map[ID]Saved

func (st store) sync(w *world) (written int) {
	for more := true; more; {
		var batch []Saved
		batch, more = w.Collect(nil, 2)
		for _, saved := range batch {
			if saved.MoreRemovals {
				saved.Removals = slices.Concat(st[saved.ID].Removals, saved.Removals)
			}
			if st[saved.ID] = saved; saved.Ended {
				delete(st, saved.ID)
			}
		}
		written += len(batch)
	}
	return written
}

func (st store) crash(w *world) {
	w.restart()
	for _, saved := range st {
		w.Restore(w.now, saved)
	}
	st.sync(w)
}

func TestASubscriberGoesOnAfterACrash(t *testing.T) {
	w, all := border(t, 2000)
	one, mine := w.newStrict(2), w.newOurs(3, secured, func(c *SubscriberConfig) { c.Renew = time.Hour })
	mine.Subscribe(w.now, campus)
	one.subscribe(200, host(1))
	w.run(time.Second)
	st := store{}
	w.expect(st.sync(w), 3, "subscriptions written")
	w.fill(2000, 2)
	w.run(time.Second)
	w.expect(st.sync(w), 0, "writes for moves")

	w.filter = func(packet) bool { return false }
	for i := range 1000 {
		if w.put(host(i+1), 0); i%100 == 99 {
			w.run(time.Second)
			st.sync(w)
		}
	}
	w.filter = nil
	for round := range 3 {
		w.put(host(1500), 3+round)
		st.crash(w)
		w.run(time.Second)
		w.must(w.differs(all.cache, all.named))
		w.must(w.differs(one.cache, one.named))
		w.must(w.differs(mine.mirror, all.named))
	}
	w.expect(all.replays+one.replays, 0, "nonces that went backwards")
	st.sync(w)
	w.expect(len(st[ID{all.id, campus}].Removals), 0, "removals stored after their delivery")

	one.unsubscribe(one.nonces[host(1)]+1, host(1))
	st.sync(w)
	w.expect(len(st), 2, "stored subscriptions")
	clear(st)
	w.SaveAll()
	w.run(0)
	w.expect(st.sync(w), 2, "written for an empty store")
}

func TestNoncesAreReservedAhead(t *testing.T) {
	w, s := subscribed(t)
	st, id := store{}, ID{s.id, host(1)}
	st.sync(w)
	sub := w.find(id)
	for range 100 {
		if nonce := w.nextNonce(sub, mostLeap); greater(nonce+reservation/4, st[id].Reserved) {
			t.Fatalf("nonce %d is close to the reserved %d", nonce, st[id].Reserved)
		}
		st.sync(w)
	}
}

func TestWhatThePolicyForbidsIsNotRestored(t *testing.T) {
	w, s := subscribed(t)
	st := store{}
	st.sync(w)
	w.cfg.Key.Secret = "rotated"
	st.crash(w)
	w.move(host(1), 2)
	st.sync(w)
	w.expect([]any{s.news(), len(st)}, []any{"[16777317 [10.0.0.1/32 ttl 0 act 5]]", 0}, "what it hears, and what is stored")
}
