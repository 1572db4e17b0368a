package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	bolt "go.etcd.io/bbolt"
)

// The layout of bbolt's pages, in the machine's byte order.
const (
	pageHeaderLen = 16 // number (8), flags (2), count (2), further pages (4)
	elementLen    = 16 // in a branch: key offset (4), key length (4), page (8)
	branchPage    = 1
	leafPage      = 2
)

// pageWalk checks what no checksum covers: that bbolt's pages form trees, and that
// its free list holds exactly the others. bbolt would follow a loop until memory
// ran out, and overwrite a live page that is listed as free. Its own check runs
// in a goroutine where a fault cannot be caught.
type pageWalk struct {
	handle   *os.File
	pageSize int64
	used     []bool
}

func (f *file) newPageWalk(tx *bolt.Tx) (*pageWalk, error) {
	info, err := f.handle.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() < tx.Size() {
		return nil, fmt.Errorf("the file is cut short: it has %d of its %d bytes", info.Size(), tx.Size())
	}
	pageSize := int64(f.db.Info().PageSize)
	return &pageWalk{f.handle, pageSize, make([]bool, tx.Size()/pageSize)}, nil
}

// bucket walks one bucket's tree. A small one has no page of its own.
func (w *pageWalk) bucket(b *bolt.Bucket) error {
	if b.Root() == 0 {
		return nil
	}
	_, err := w.tree(uint64(b.Root()))
	return err
}

// tree returns the first key under a page, which its branch must repeat.
func (w *pageWalk) tree(page uint64) (first []byte, err error) {
	order, bad := binary.NativeEndian, fmt.Errorf("page %d is not what its parent says", page)
	if page < 2 || page >= uint64(len(w.used)) {
		return nil, bad
	}
	start, header := int64(page)*w.pageSize, make([]byte, pageHeaderLen)
	if _, err := w.handle.ReadAt(header, start); err != nil {
		return nil, err
	}
	flags, count, end := order.Uint16(header[8:]), int64(order.Uint16(header[10:])), page+1+uint64(order.Uint32(header[12:]))
	size := int64(end-page) * w.pageSize
	if order.Uint64(header) != page || flags != branchPage && flags != leafPage || end > uint64(len(w.used)) || pageHeaderLen+count*elementLen > size {
		return nil, bad
	}
	for p := page; p < end; p++ {
		if w.used[p] {
			return nil, bad
		}
		w.used[p] = true
	}
	if flags == leafPage {
		count = min(count, 1)
	}
	for i := range count {
		at, element := pageHeaderLen+i*elementLen, make([]byte, elementLen)
		if _, err := w.handle.ReadAt(element, start+at); err != nil {
			return nil, err
		}
		if flags == leafPage {
			element = element[4:] // Its own flags come first.
		}
		offset, length := at+int64(order.Uint32(element)), int64(order.Uint32(element[4:]))
		if length > bolt.MaxKeySize || offset+length > size {
			return nil, bad
		}
		key := make([]byte, length)
		if _, err := w.handle.ReadAt(key, start+offset); err != nil {
			return nil, err
		}
		if i == 0 {
			first = key
		}
		if flags == branchPage {
			if below, err := w.tree(order.Uint64(element[8:])); err != nil {
				return nil, err
			} else if !bytes.Equal(key, below) {
				return nil, bad
			}
		}
	}
	return first, nil
}

// freeList checks the pages that the trees have left.
func (w *pageWalk) freeList(tx *bolt.Tx) error {
	bad, free := errors.New("its list of free pages is wrong"), 0
	listEnd := 0 // of the pages that hold the list itself
	for page := 2; page < len(w.used); page++ {
		info, err := tx.Page(page)
		switch {
		case err != nil:
			return err
		case info.Type == "free" && !w.used[page] && page >= listEnd:
			free++
		case info.Type == "free" || w.used[page] && page < listEnd:
			return bad
		case w.used[page] || page < listEnd:
		case listEnd == 0 && info.Type == "freelist" && w.bearsItsNumber(page):
			listEnd = page + 1 + info.OverflowCount
		default:
			return bad
		}
	}
	if listEnd < 3 || listEnd > len(w.used) || free != tx.DB().Stats().FreePageN {
		return bad
	}
	return nil
}

func (w *pageWalk) bearsItsNumber(page int) bool {
	var number [8]byte
	_, err := w.handle.ReadAt(number[:], int64(page)*w.pageSize)
	return err == nil && binary.NativeEndian.Uint64(number[:]) == uint64(page)
}
