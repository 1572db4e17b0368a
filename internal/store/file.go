package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/lispms/lispms/internal/pubsub"
)

// format is the version of docs/state.md that this package reads and writes.
const format = 1

const (
	metaBucket         = "meta"
	logBucket          = "log"
	subscriptionBucket = "subscriptions"
	formatKey          = "format"
	headKey            = "head"
)

var (
	errDamaged = errors.New("the store is damaged")
	errNewer   = errors.New("it was written by a newer lispms")
	errHeld    = errors.New("another process holds it")
)

func damaged(cause error) error { return fmt.Errorf("%w: %w", errDamaged, cause) }

// head is what every commit rewrites.
type head struct {
	// sum adds up the checksums of the log and the subscriptions, so that a value
	// that is missing or stale shows.
	sum     uint64
	written time.Time
	// published is the first segment with removals that the stored subscriptions
	// may not reflect.
	published uint64
	serial    uint64 // of the last list of removals
}

func (h *head) append(b []byte) []byte {
	for _, word := range [...]uint64{h.sum, uint64(h.written.UnixNano()), h.published, h.serial} {
		b = binary.BigEndian.AppendUint64(b, word)
	}
	return b
}

// Every value begins with the CRC-32C of its key and of the rest.
const checksumLen = 4

func checksum(key, payload []byte) uint32 {
	table := crc32.MakeTable(crc32.Castagnoli) // It is made only once.
	return crc32.Update(crc32.Checksum(key, table), table, payload)
}

func withChecksum(key, payload []byte) []byte {
	return slices.Concat(binary.BigEndian.AppendUint32(nil, checksum(key, payload)), payload)
}

func payload(value []byte) []byte { return value[min(checksumLen, len(value)):] }

func checksumOf(value []byte) uint64 {
	if len(value) < checksumLen {
		return 0
	}
	return uint64(binary.BigEndian.Uint32(value))
}

func intact(key, value []byte) bool {
	return len(value) >= checksumLen && checksumOf(value) == uint64(checksum(key, payload(value)))
}

func segmentKey(number uint64) []byte { return binary.BigEndian.AppendUint64(nil, number) }

// file is an open bbolt database.
type file struct {
	db     *bolt.DB
	handle *os.File
	// wrecked says that bbolt has panicked, and may still hold its locks.
	wrecked bool
}

// shielded turns a panic or a memory fault, which is how bbolt meets much
// damage, into an error.
func (f *file) shielded(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			if _, fault := cause.(interface{ Addr() uintptr }); fault {
				cause = "a page is missing" // Go calls the fault a nil pointer dereference.
			}
			f.wrecked, err = true, damaged(fmt.Errorf("the file is cut short or corrupt: %v", cause))
		}
	}()
	return work()
}

func openFile(path string) (*file, error) {
	f := new(file)
	options := bolt.Options{Timeout: lockWait, OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
		if f.handle, err = os.OpenFile(name, flag, mode); err == nil {
			_ = f.handle.Chmod(mode) // A copy may have come back with a wider one.
		}
		return f.handle, err
	}}
	err := f.shielded(func() (err error) {
		f.db, err = bolt.Open(path, 0o600, &options)
		return err
	})
	var errno syscall.Errno
	switch {
	case err == nil:
		return f, nil
	case f.wrecked:
		f.close()
	case errors.Is(err, bolterrors.ErrTimeout):
		err = errHeld
	case errors.Is(err, bolterrors.ErrVersionMismatch):
		err = errNewer
	case !errors.As(err, &errno):
		err = damaged(err)
	}
	return nil, err
}

// createFile makes an empty store, which a crash leaves whole or absent.
func createFile(path string) (*file, error) {
	draft := path + ".new"
	_ = os.Remove(draft)
	defer os.Remove(draft)
	f, err := openFile(draft)
	if err != nil {
		return nil, err
	}
	err = f.db.Update(func(tx *bolt.Tx) error {
		for _, name := range [...]string{metaBucket, logBucket, subscriptionBucket} {
			if _, err := tx.CreateBucket([]byte(name)); err != nil {
				return err
			}
		}
		meta := tx.Bucket([]byte(metaBucket))
		return errors.Join(
			putMeta(meta, formatKey, binary.BigEndian.AppendUint64(nil, format)),
			putMeta(meta, headKey, (&head{written: time.Now()}).append(nil)))
	})
	if err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		f.close()
		return nil, err
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync() // Not every file system can.
		_ = dir.Close()
	}
	return f, nil
}

func (f *file) close() {
	if f.wrecked {
		_ = syscall.Flock(int(f.handle.Fd()), syscall.LOCK_UN) // The mapping would keep it.
		_ = f.handle.Close()
	} else {
		_ = f.db.Close() // Every commit has been synced.
	}
}

func putMeta(meta *bolt.Bucket, key string, payload []byte) error {
	return meta.Put([]byte(key), withChecksum([]byte(key), payload))
}

func getMeta(meta *bolt.Bucket, key string) *reader {
	value := meta.Get([]byte(key))
	r := &reader{rest: payload(value)}
	r.require(intact([]byte(key), value))
	return r
}

// transaction keeps the head's sum in step with the buckets.
type transaction struct {
	meta, log, subscriptions *bolt.Bucket
	head                     head
	written                  int // bytes
	err                      error
}

func begin(tx *bolt.Tx) (*transaction, error) {
	t := &transaction{meta: tx.Bucket([]byte(metaBucket))}
	if t.meta == nil {
		return nil, damaged(errors.New("it names no format"))
	}
	r := getMeta(t.meta, formatKey)
	if version := r.word(); version > format {
		return nil, fmt.Errorf("%w, in format %d, and this one reads format %d", errNewer, version, format)
	} else if version != format {
		return nil, damaged(errors.New("its format is unreadable"))
	}
	r = getMeta(t.meta, headKey)
	t.head = head{sum: r.word(), written: time.Unix(0, int64(r.word())), published: r.word(), serial: r.word()}
	t.log, t.subscriptions = tx.Bucket([]byte(logBucket)), tx.Bucket([]byte(subscriptionBucket))
	if r.err != nil || t.log == nil || t.subscriptions == nil {
		return nil, damaged(errors.New("its head or a bucket is missing"))
	}
	return t, nil
}

func (t *transaction) put(bucket *bolt.Bucket, key, payload []byte) {
	value := withChecksum(key, payload)
	t.head.sum += checksumOf(value) - checksumOf(bucket.Get(key))
	t.written += len(key) + len(value)
	t.err = errors.Join(t.err, bucket.Put(key, value))
}

// deleteFrom deletes the keys from start on, for as long as they match.
func (t *transaction) deleteFrom(bucket *bolt.Bucket, start []byte, match func(key []byte) bool) {
	var keys [][]byte
	cursor := bucket.Cursor()
	for key, value := cursor.Seek(start); key != nil && match(key); key, value = cursor.Next() {
		keys, t.head.sum = append(keys, key), t.head.sum-checksumOf(value)
	}
	for _, key := range keys {
		t.err = errors.Join(t.err, bucket.Delete(key))
	}
}

// batch is one commit. Writing it twice does no harm.
type batch struct {
	segments      []segment
	subscriptions []pubsub.Saved
	published     uint64 // for the head
	dropBefore    uint64 // the first segment to keep
}

func (b *batch) empty() bool { return len(b.segments)+len(b.subscriptions) == 0 && b.dropBefore == 0 }

// write commits b, and returns the bytes that it added and the size of the database.
func (f *file) write(now time.Time, b *batch) (written int, size int64, err error) {
	err = f.shielded(func() error {
		return f.db.Update(func(tx *bolt.Tx) error {
			t, err := begin(tx)
			if err != nil {
				return err
			}
			t.deleteFrom(t.log, segmentKey(0), func(key []byte) bool { return binary.BigEndian.Uint64(key) < b.dropBefore })
			for _, s := range b.segments {
				t.put(t.log, segmentKey(s.number), s.data)
			}
			t.putSubscriptions(b.subscriptions)
			t.head.written, t.head.published = now, b.published
			written, size = t.written, tx.Size()
			return errors.Join(t.err, putMeta(t.meta, headKey, t.head.append(nil)))
		})
	})
	return written, size, err
}
