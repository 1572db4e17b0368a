package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const (
	fileName  = "state.db"
	aliveName = "state.alive"

	// lockWait lets a server that has just been killed finish dying.
	lockWait = time.Second
	// aliveEvery is how often the mark of life is touched.
	aliveEvery = 5 * time.Second
)

// folder is the state folder. An empty file in it is both its lock and, by its
// modification time, the mark of when the store was last known to be current.
type folder struct {
	dir   string
	alive *os.File
}

func lockFolder(dir string) (*folder, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	alive, err := os.OpenFile(filepath.Join(dir, aliveName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for start := time.Now(); ; time.Sleep(lockWait / 50) {
		err := syscall.Flock(int(alive.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return &folder{dir, alive}, nil
		}
		if held := errors.Is(err, syscall.EWOULDBLOCK); held && time.Since(start) < lockWait {
			continue
		} else if held {
			err = errHeld
		}
		_ = alive.Close()
		return nil, err
	}
}

func (f *folder) unlock() { _ = f.alive.Close() }

func (f *folder) path() string { return filepath.Join(f.dir, fileName) }

// downFor returns the least time for which no server can have run, given the
// last commit. A mark that has just been made again gives none.
func (f *folder) downFor(now, written time.Time) time.Duration {
	info, err := f.alive.Stat()
	if err != nil {
		return 0
	}
	return max(0, min(now.Sub(info.ModTime()), now.Sub(written))-aliveEvery-commitEvery)
}

// touch moves the mark. One that cannot be moved is removed, as no mark is
// better than an old one.
func (f *folder) touch(now time.Time) {
	if err := os.Chtimes(f.alive.Name(), now, now); err != nil {
		_ = os.Remove(f.alive.Name())
	}
}

// holds reports whether the store's name still leads to an open file.
func (f *folder) holds(open *file) bool {
	named, err := os.Stat(f.path())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	held, err := open.handle.Stat()
	return err != nil || os.SameFile(named, held)
}

// setAside gives the store a name that no other file has, and returns it.
func (f *folder) setAside(now time.Time) (string, error) {
	stem := f.path() + ".damaged-" + now.UTC().Format("20060102T150405Z")
	for name, n := stem, 2; ; name, n = fmt.Sprintf("%s-%d", stem, n), n+1 {
		if _, err := os.Lstat(name); errors.Is(err, fs.ErrNotExist) {
			return name, os.Rename(f.path(), name)
		} else if err != nil {
			return "", err
		}
	}
}

// explain says what to do about an error that stops the start.
func explain(dir string, err error) error {
	advice := "let this user write there, or set state.dir to another folder, or to off"
	switch {
	case errors.Is(err, errHeld):
		advice = "stop the other server, or give each its own state.dir"
	case errors.Is(err, errNewer):
		advice = "run that version, or move " + fileName + " away to start cold"
	}
	return fmt.Errorf("cannot use the state in %s: %w; %s", dir, err, advice)
}
