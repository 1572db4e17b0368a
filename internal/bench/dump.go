package bench

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/lispms/lispms/internal/admin"
	"github.com/lispms/lispms/wire"
)

// duringDump times requests while the admin API lists the whole table, once or as
// often as it takes to fill the duration.
func (f *fleet) duringDump() error {
	f.begin("dump")
	if err := f.profile(f.server); err != nil {
		return err
	}
	spinner, err := newSpinner()
	if err != nil {
		return err
	}
	defer spinner.close()
	d := &dumper{fleet: f, turns: spinner, body: bufio.NewReaderSize(nil, 32<<10)}
	d.client = http.Client{Transport: &http.Transport{DisableCompression: true}, Timeout: f.Timeout}
	defer d.client.CloseIdleConnections()
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()

	var before usage
	var ended chan struct{}
	err = f.timeRequests(f.server, f.hosts, func(now time.Duration) bool {
		if ended == nil {
			before, ended = f.usage(f.server.pid), make(chan struct{})
			go func() {
				defer close(ended)
				d.repeat(ctx, now+f.Duration)
			}()
		}
		f.progress(now, min(float64(d.listed.Load())/float64(f.hosts.size()), float64(now-before.wall)/float64(f.Duration)))
		select {
		case <-ended:
			return false
		default:
			return true
		}
	})
	if cancel(); ended != nil {
		<-ended
	}
	if err == nil {
		f.cost(f.usageSince(f.server.pid, before), int(d.listed.Load()), "host")
	}
	return err
}

// dumper picks the EIDs and locators out of the JSON as it streams by. To decode
// it would cost the harness more than it costs the server to write.
type dumper struct {
	*fleet
	turns  *spinner
	client http.Client
	body   *bufio.Reader
	listed atomic.Int64
	last   wire.EID
}

func (d *dumper) repeat(ctx context.Context, until time.Duration) {
	for ok := true; ok; ok = d.now() < until {
		before := d.listed.Load()
		d.last = wire.EID{}
		for cursor, first := "", true; first || cursor != ""; first = false {
			var err error
			if cursor, err = d.page(ctx, cursor); err != nil {
				if ctx.Err() == nil {
					d.wrong("the dump: %v", err)
				}
				return
			}
		}
		listed := int(d.listed.Load() - before)
		if d.right(listed); listed < d.hosts.size() {
			d.missing(d.hosts.size()-listed, "the dump has %d of %d hosts", listed, d.hosts.size())
			return
		}
	}
}

func (d *dumper) page(ctx context.Context, cursor string) (next string, err error) {
	address := fmt.Sprintf("http://%s/api/v1/registrations?limit=%d&cursor=%s", d.server.addrs.Admin, admin.MaxLimit, url.QueryEscape(cursor))
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return "", err
	}
	response, err := d.client.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return "", errors.New(response.Status)
	}
	d.body.Reset(response.Body)
	var rloc []byte // that the next locator must have
	for {
		object, err := d.body.ReadSlice('{')
		if text, ok := member(object, `"eid":"`); ok {
			if len(rloc) > 0 {
				return "", fmt.Errorf("%s has no locator", d.last)
			}
			host, err := d.take(text)
			if err != nil {
				return "", err
			}
			rloc = rlocOf(d.hosts.home(host)).AppendTo(rloc)
		} else if len(rloc) > 0 {
			if text, _ := member(object, `"address":"`); !bytes.Equal(text, rloc) {
				return "", fmt.Errorf("%s is at %q and not %s", d.last, text, rloc)
			}
			rloc = rloc[:0]
		}
		if errors.Is(err, io.EOF) {
			if len(rloc) > 0 {
				return "", fmt.Errorf("%s has no locator", d.last)
			}
			text, _ := member(object[max(0, bytes.Index(object, []byte(`"next"`))):], `"next":"`)
			return string(text), nil
		} else if err != nil {
			return "", err
		}
	}
}

// take checks an item's EID. As they come in order, none can count twice.
func (d *dumper) take(text []byte) (host int, err error) {
	var eid wire.EID
	if err := eid.UnmarshalText(text); err != nil {
		return 0, err
	}
	host, known := d.hosts.host(eid)
	if !known || eid.Compare(d.last) <= 0 {
		return 0, fmt.Errorf("%s is no host, or out of order", eid)
	}
	if d.last = eid; d.listed.Add(1)%16 == 0 {
		d.turns.yield()
	}
	return host, nil
}

// member returns the string that follows opening at the start of b.
func member(b []byte, opening string) (value []byte, ok bool) {
	if b, ok = bytes.CutPrefix(b, []byte(opening)); !ok {
		return nil, false
	}
	value, _, ok = bytes.Cut(b, []byte(`"`))
	return value, ok
}
