package store

import (
	"bytes"
	"encoding/binary"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/lispms/lispms/internal/pubsub"
	"github.com/lispms/lispms/internal/registration"
)

func (r *rig) storedSubscriptions() []pubsub.Saved {
	r.t.Helper()
	f, err := openFile(r.path())
	must(r.t, err)
	defer f.close()
	subscriptions, err := f.check()
	must(r.t, err)
	return subscriptions
}

func (r *rig) edit(change func(*bolt.Tx) error) {
	r.t.Helper()
	f, err := openFile(r.path())
	must(r.t, err)
	defer f.close()
	must(r.t, f.db.Update(change))
}

func (r *rig) setAside() []string {
	names, _ := filepath.Glob(r.path() + ".damaged-*")
	return names
}

func (r *rig) wantRefusal(parts ...string) {
	r.t.Helper()
	err := r.open()
	for _, part := range append(parts, r.dir) {
		if err == nil || !strings.Contains(err.Error(), part) {
			r.t.Fatalf("got %v, want an error with %q", err, part)
		}
	}
}

// breakDisk makes writes fail, as on a disk that has gone read-only.
func (r *rig) breakDisk() (mend func()) {
	handle := r.store.file.handle
	readOnly, err := os.Open(r.path())
	must(r.t, err)
	good := *handle
	*handle = *readOnly
	return func() {
		*handle = good
		readOnly.Close()
	}
}

func TestDamageNeverYieldsAWrongTable(t *testing.T) {
	r := newRig(t).start()
	r.subscribe()
	for n := range 12 { // Enough for a branch page, and for free ones.
		r.etr(1+n).registerHosts(100*n, 100*n+100)
		r.commit()
	}
	previous := r.dump()
	r.etr(1).register(host(5000))
	want := r.dump()
	r.stop()
	sound, random, pageSize := r.readFile(), rand.New(rand.NewPCG(1, 1)), os.Getpagesize()
	used := len(bytes.TrimRight(sound, "\x00"))

	cases := [][]byte{{}, []byte("not a database"), sound[:pageSize], sound[:2*pageSize], sound[:used/2], sound[:used/pageSize*pageSize]}
	for page := 0; page < used; page += pageSize {
		zeroed := slices.Clone(sound)
		clear(zeroed[page:][:pageSize])
		cases = append(cases, zeroed)
		for range *flips {
			// A page's structure is at its start.
			for _, reach := range []int{80, pageSize} {
				flipped := slices.Clone(sound)
				flipped[page+random.IntN(reach)] ^= 1 << random.IntN(8)
				cases = append(cases, flipped)
			}
		}
	}
	cold := 0
	for i, data := range cases {
		r.writeFile(data)
		r.start()
		switch aside := r.setAside(); {
		case len(aside) > 0:
			cold++
			r.wantTable(nil)
			r.wantLog("starting cold")
			r.wantMetric("set_aside_total", 1)
			if kept, _ := os.ReadFile(aside[0]); !bytes.Equal(kept, data) {
				t.Fatalf("case %d: the damaged file has been changed", i)
			}
			must(t, os.Remove(aside[0]))
		case len(r.dump()) == len(previous) && !bytes.Equal(data[:2*pageSize], sound[:2*pageSize]):
			r.wantTable(previous) // bbolt takes a bad root page for a torn commit.
		default:
			r.wantTable(want)
		}
		r.etr(1).register(host(6000))
		if r.stop(); strings.Contains(r.log.String(), "cannot write") {
			t.Fatalf("case %d showed only at a write:\n%s", i, &r.log)
		}
		r.storedSubscriptions() // It has stayed sound.
	}
	if cold < len(cases)/4 {
		t.Errorf("only %d of %d cases did damage", cold, len(cases))
	}
}

func TestAMissingSegmentIsDamage(t *testing.T) {
	r := newRig(t)
	for n := 1; n <= 2; n++ {
		r.start().etr(1).register(host(1))
		r.stop()
		r.edit(func(tx *bolt.Tx) error { return tx.Bucket([]byte(logBucket)).Delete(segmentKey(1)) })
		r.start().wantLog("records are missing")
		if r.stop(); len(r.setAside()) != n {
			t.Fatalf("set aside: %v, want %d files", r.setAside(), n)
		}
	}
}

func TestANewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	r := newRig(t).start()
	r.stop()
	r.edit(func(tx *bolt.Tx) error {
		must(t, tx.DeleteBucket([]byte(logBucket)))
		return putMeta(tx.Bucket([]byte(metaBucket)), formatKey, binary.BigEndian.AppendUint64(nil, format+1))
	})
	before := r.readFile()
	if r.wantRefusal("newer lispms", "format 2", "run that version"); !bytes.Equal(r.readFile(), before) {
		t.Error("the file has changed")
	}
}

func TestAHeldStoreIsRefused(t *testing.T) {
	t.Parallel()
	first, second := newRig(t).start(), newRig(t)
	second.dir = first.dir
	second.wantRefusal("another process holds it", "state.dir")
	must(t, os.Remove(filepath.Join(first.dir, aliveName)))
	second.wantRefusal("another process holds it")
	first.stop()
	second.start()
}

func TestAnUnusableFolderIsRefused(t *testing.T) {
	r := newRig(t)
	must(t, os.WriteFile(r.dir, nil, 0o600))
	r.wantRefusal("not a directory", "set state.dir")
	must(t, os.Remove(r.dir))
	must(t, os.MkdirAll(r.path(), 0o700))
	r.wantRefusal("state.db is not a file")
}

func TestFilesArePrivate(t *testing.T) {
	r := newRig(t).start()
	r.stop()
	must(t, os.Chmod(r.path(), 0o644))
	r.start()
	var names []string
	must(t, filepath.WalkDir(r.dir, func(path string, entry fs.DirEntry, _ error) error {
		info, err := entry.Info()
		if names = append(names, entry.Name()); err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
	if want := []string{"state", aliveName, fileName}; !slices.Equal(names, want) {
		t.Errorf("got %v, want %v", names, want)
	}
}

func TestAWriteErrorDegradesAndRecovers(t *testing.T) {
	for _, overflow := range []bool{false, true} {
		r := newRig(t).start()
		s, e := r.subscribe(), r.etr(1).connect()
		e.registerHosts(0, 100)
		s.listen()
		r.commit()
		mend := r.breakDisk()
		for n := range 20 {
			e.withdraw(host(n))
			r.pass(retryEvery)
		}
		r.wantMetric("degraded", 1)
		if r.wantMetric("write_errors_total", 20); strings.Count(r.log.String(), "cannot write the state") != 1 {
			t.Errorf("want one complaint:\n%s", &r.log)
		}
		if overflow {
			r.store.buffer.limit = 0
			r.store.buffer.seal()
			e.withdraw(host(50))
			r.store.buffer.limit = bufferLimit
			r.wantLog("fallen behind")
			r.wantMetric("overflows_total", 1)
		}
		mend()
		if r.pass(retryEvery); overflow {
			r.wantMetric("degraded", 1)
			r.commit()
		}
		r.wantMetric("degraded", 0)
		r.wantLog("recovered")
		want := r.dump()
		r.crash()
		r.start().wantTable(want)
		s.wantCurrent()
	}
}

func TestAStopAfterAJournalOverrunKeepsAll(t *testing.T) {
	r := newRig(t)
	r.config.Registration.JournalSize = 4
	e := r.start().etr(1).connect()
	e.registerHosts(0, 20)
	r.commit()
	for n := range 10 {
		r.core.Table.Clear(r.now, host(n), func(*registration.ETR) bool { return true })
	}
	want := r.dump()
	r.stop(e)
	r.now = r.now.Add(time.Hour)
	r.start().wantTable(want)
}

func TestAStopSaysThatItCouldNotWrite(t *testing.T) {
	r := newRig(t).start()
	r.breakDisk()
	r.etr(1).register(host(1))
	r.stop()
	r.wantLog("stopping without the latest state")
}

func TestNoncesGrowThoughTheirReservationWasLost(t *testing.T) {
	r := newRig(t).start()
	s := r.subscribe()
	r.stop()
	unwritable := r.readFile()
	for n := range 3 {
		r.now = r.now.Add(time.Second)
		r.start().etr(1).register(host(n))
		s.listen()
		r.crash()
		r.writeFile(unwritable)
	}
	if len(s.cache) != 4 {
		t.Errorf("the subscriber has %v", s.cache)
	}
}

func TestAFileThatGoesBadUnderTheServerIsWrittenAfresh(t *testing.T) {
	for name, spoil := range map[string]func(path string) error{
		"removed":   os.Remove,
		"truncated": func(path string) error { return os.Truncate(path, int64(2*os.Getpagesize())) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).start()
			s := r.subscribe()
			r.etr(1).registerHosts(0, 100)
			s.listen()
			r.commit()
			must(t, spoil(r.path()))
			r.etr(1).withdraw(host(1))
			for range 4 {
				r.commit()
			}
			r.wantLog("writing a new one")
			r.wantMetric("degraded", 0)
			want := r.dump()
			r.crash()
			r.start().wantTable(want)
			s.wantCurrent()
		})
	}
}

func TestAStoreThatIsCutShortIsCalledSo(t *testing.T) {
	r := newRig(t).start()
	r.etr(1).registerHosts(0, 1000)
	r.stop()
	sound, pageSize := r.readFile(), os.Getpagesize()
	for size := 2 * pageSize; size <= len(bytes.TrimRight(sound, "\x00"))-pageSize; size += pageSize / 2 {
		r.writeFile(sound[:size])
		r.start().wantLog("the file is cut short")
		if r.stop(); strings.Contains(r.log.String(), "nil pointer") {
			t.Fatalf("at %d bytes:\n%s", size, &r.log)
		}
	}
}
