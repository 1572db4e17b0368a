package store

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/lispms/lispms/wire"
)

const (
	benchHosts = 1 << 20
	benchETRs  = 1024
	// benchRun is how many Registrations a session reads at once.
	benchRun = 16
)

// cpuTime is that of the whole process: the kernel's share and the collector's too.
func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func scattered(n int) wire.EID { return host(int(uint32(n%benchHosts) * 2654435761 % (1 << 24))) }

// workload is a million scattered hosts that arrive, and then move again and again.
type workload struct {
	passes [][][]byte // each with a Registration or withdrawal for every host
}

func newWorkload(r *rig, moves int) (w workload) {
	for move := range moves + 1 {
		arrivals, departures := make([][]byte, benchHosts), make([][]byte, benchHosts)
		for n := range benchHosts {
			e := r.etr(1 + (n/benchRun+move)%benchETRs)
			if arrivals[n] = e.message(scattered(n), 1440); move < moves {
				departures[n] = e.message(scattered(n), 0)
			}
		}
		w.passes = append(w.passes, arrivals, departures)
	}
	// A host arrives at its next ETR before the last one withdraws it.
	for i := 1; i+1 < len(w.passes); i += 2 {
		w.passes[i], w.passes[i+1] = w.passes[i+1], w.passes[i]
	}
	w.passes = w.passes[:len(w.passes)-1]
	return w
}

// run parses, verifies and applies every Registration, with a turn of the store
// after each perCommit. It returns the CPU time for one.
func (w workload) run(r *rig, perCommit int) time.Duration {
	etrs := make([]*etr, benchETRs)
	for i := range etrs {
		etrs[i] = r.etr(1 + i).connect()
	}
	runtime.GC()
	var m wire.MapRegister
	start, count := cpuTime(), 0
	for i, pass := range w.passes {
		move := (i + 1) / 2
		if i > 0 && i%2 == 0 {
			move--
		}
		for n, message := range pass {
			if err := m.Parse(message); err != nil {
				r.t.Fatal(err)
			}
			r.core.Table.Register(r.now, etrs[(n/benchRun+move)%benchETRs].session, &m)
			if count++; count%benchRun == 0 {
				r.core.Advance(r.now)
			}
			if count%perCommit == 0 && r.store != nil {
				r.commit()
			}
		}
	}
	if r.store != nil {
		r.commit()
	}
	took := cpuTime() - start
	if stats := r.core.Table.Stats(); stats.Registrations != benchHosts {
		r.t.Fatalf("%d registrations", stats.Registrations)
	}
	return took / time.Duration(count)
}

// BenchmarkRegistration compares the core with and without a store. No socket is
// involved, which makes the store's share the largest that it can be.
func BenchmarkRegistration(b *testing.B) {
	w := newWorkload(newRig(b), 2)
	for _, rate := range []int{1_000_000, 50_000} {
		b.Run(fmt.Sprintf("%d_a_second", rate), func(b *testing.B) {
			var off, on time.Duration
			for b.Loop() {
				r := newRig(b)
				r.newCore()
				off += w.run(r, benchHosts)
				on += w.run(r.start(), rate/int(time.Second/commitEvery))
				b.ReportMetric(r.metric("checkpoints_total"), "checkpoints")
				b.ReportMetric(r.metric("written_bytes_total")/float64(len(w.passes)*benchHosts), "B/registration")
				r.wantMetric("overflows_total", 0)
				r.crash()
			}
			b.ReportMetric(float64(off)/float64(b.N), "cpu-ns-off")
			b.ReportMetric(float64(on)/float64(b.N), "cpu-ns-on")
			b.ReportMetric(float64(on)/float64(off), "on/off")
		})
	}
}

// BenchmarkLoad opens a store of a million hosts, with the shortest log and with
// the longest that does not start a checkpoint.
func BenchmarkLoad(b *testing.B) {
	for _, copies := range []int{1, 2} {
		b.Run(fmt.Sprintf("%d_records_a_host", copies), func(b *testing.B) {
			r := newRig(b).start()
			for ttl := range uint32(copies) {
				for n := range benchHosts {
					e := r.etr(1 + n/benchRun%benchETRs)
					if e.send(e.message(scattered(n), 1+ttl)); n%(1<<17) == 0 {
						r.store.step(r.now, r)
					}
				}
			}
			r.stop()
			start := cpuTime()
			for b.Loop() {
				r.start().wantMetric("restored_registrations", benchHosts)
				r.crash()
			}
			b.ReportMetric((cpuTime()-start).Seconds()/float64(b.N), "cpu-s")
			info, err := os.Stat(r.path())
			must(b, err)
			b.ReportMetric(float64(info.Size())/1e6, "file-MB")
		})
	}
}

// BenchmarkKeyPerPrefix is the plain use of bbolt, which the log replaces: one
// commit of 10,000 scattered changes among a million keys.
func BenchmarkKeyPerPrefix(b *testing.B) {
	const perCommit = 10_000
	db, err := bolt.Open(filepath.Join(b.TempDir(), fileName), 0o600, nil)
	must(b, err)
	defer db.Close()
	commit := func(count int, key func(int) int) {
		must(b, db.Update(func(tx *bolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists([]byte(logBucket))
			for n := 0; n < count && err == nil; n++ {
				err = bucket.Put(binary.BigEndian.AppendUint32(appendEID(nil, host(key(n))), 1), make([]byte, 12))
			}
			return err
		}))
	}
	commit(benchHosts, func(n int) int { return n })
	start, done := cpuTime(), 0
	for b.Loop() {
		commit(perCommit, func(n int) int { return int(uint32(done+n) * 2654435761 % benchHosts) })
		done += perCommit
	}
	b.ReportMetric(float64(cpuTime()-start)/float64(done), "cpu-ns/change")
}

func TestFollowingTheJournalDoesNotAllocate(t *testing.T) {
	r := newRig(t).start()
	e := r.etr(1).connect()
	e.registerHosts(0, 1000)
	for range 2 {
		r.commit()
	}
	head := r.store.cursor
	if allocations := testing.AllocsPerRun(1, func() {
		r.store.buffer.open.data, r.store.cursor = r.store.buffer.open.data[:0], head-1000
		r.store.Advance(r.now)
	}); allocations != 0 {
		t.Errorf("%v allocations for 1000 changes", allocations)
	}
}
