package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/rs/zerolog"

	"github.com/lispms/lispms/internal/hostsfile"
	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
	"github.com/lispms/lispms/xtr"
)

const maxCommandLen = 16 << 10

// etrDatabase feeds an ETR from the hosts file and from standard input.
type etrDatabase struct {
	etr   *xtr.ETR
	flags *etrFlags
	named []wire.EID       // on the command line
	hosts []hostsfile.Host // as last read
}

// loadHosts reads the file and applies what differs from the last reading.
func (d *etrDatabase) loadHosts() (added, removed int, err error) {
	if d.flags.hosts == "" {
		return 0, 0, nil
	}
	defer debug.FreeOSMemory() // Reading takes more than the hosts do.
	hosts, err := hostsfile.Load(d.flags.hosts)
	if err != nil {
		return 0, 0, err
	}
	for _, host := range hosts {
		if len(host.RLOCs)+len(d.flags.config.RLOCs) == 0 {
			return 0, 0, fmt.Errorf("%s: %s has no RLOC, and there is no --rloc", d.flags.hosts, host.EID)
		}
	}
	changed, gone := diffHosts(d.hosts, hosts)
	d.hosts = hosts
	for _, eid := range gone {
		if slices.Contains(d.named, eid) {
			err = errors.Join(err, d.etr.Add(eid))
		} else if d.etr.Remove(eid) {
			removed++
		}
	}
	return len(changed), removed, errors.Join(err, d.add(changed))
}

// diffHosts sorts both lists, unless there was none before.
func diffHosts(before, after []hostsfile.Host) (changed []hostsfile.Host, gone []wire.EID) {
	if len(before) == 0 {
		return after, nil
	}
	byEID := func(a, b hostsfile.Host) int { return a.EID.Compare(b.EID) }
	slices.SortFunc(before, byEID)
	slices.SortFunc(after, byEID)
	for len(before) > 0 && len(after) > 0 {
		switch order := byEID(before[0], after[0]); {
		case order < 0:
			gone, before = append(gone, before[0].EID), before[1:]
		case order > 0:
			changed, after = append(changed, after[0]), after[1:]
		default:
			if !sameRLOCs(before[0], after[0]) {
				changed = append(changed, after[0])
			}
			before, after = before[1:], after[1:]
		}
	}
	for _, host := range before {
		gone = append(gone, host.EID)
	}
	return append(changed, after...), gone
}

func sameRLOCs(a, b hostsfile.Host) bool {
	for _, rloc := range a.RLOCs {
		if !slices.Contains(b.RLOCs, rloc) {
			return false
		}
	}
	return len(a.RLOCs) == len(b.RLOCs)
}

// add passes on each run of hosts with the same RLOCs at once.
func (d *etrDatabase) add(hosts []hostsfile.Host) error {
	var eids []wire.EID
	for i, host := range hosts {
		eids = append(eids, host.EID)
		if i+1 < len(hosts) && len(eids) < 1024 && sameRLOCs(host, hosts[i+1]) {
			continue
		}
		var rlocs []xtr.RLOC
		for _, addr := range host.RLOCs {
			rlocs = append(rlocs, d.flags.rloc(addr))
		}
		if err := d.etr.AddAll(eids, rlocs...); err != nil {
			return err
		}
		eids = eids[:0]
	}
	return nil
}

// obey runs the commands of input until it or ctx ends. A bad line is logged and skipped.
func (d *etrDatabase) obey(ctx context.Context, input io.Reader, log zerolog.Logger) {
	lines := bufio.NewReaderSize(input, maxCommandLen)
	for number := 1; ; number++ {
		line, tooLong, err := lines.ReadLine()
		if err != nil {
			return
		}
		if tooLong {
			err = fmt.Errorf("it is longer than %d bytes", maxCommandLen)
		} else {
			err = d.command(textfile.Trim(string(line)))
		}
		for tooLong {
			_, tooLong, _ = lines.ReadLine()
		}
		if ctx.Err() != nil {
			return // The ETR refuses the line because it is stopping.
		}
		if err != nil {
			log.Warn().Int("line", number).Err(err).Msg("ignored a line of standard input")
		}
	}
}

func (d *etrDatabase) command(line string) error {
	words := strings.Fields(line)
	if len(words) == 0 || strings.HasPrefix(line, "#") {
		return nil
	}
	verb := strings.ToLower(words[0])
	if len(words) == 1 || verb != "add" && verb != "del" {
		return errors.New(`want "add EID [RLOC...]" or "del EID"`)
	}
	// A quoted name may hold spaces.
	text, rest := words[1], words[2:]
	if end := strings.LastIndexByte(line, '"'); end >= 0 {
		text, rest = strings.TrimSpace(line[len(words[0]):end+1]), strings.Fields(line[end+1:])
	}
	eid, err := wire.ParseEID(text)
	if err != nil {
		return err
	}
	rlocs, err := parseEach(rest, d.flags.parseRLOC)
	switch {
	case verb == "del" && len(rest) > 0:
		return errors.New("del takes one EID")
	case err != nil:
		return err
	case verb == "add":
		return d.etr.Add(eid, rlocs...)
	case !d.etr.Remove(eid):
		return fmt.Errorf("%s is not in the database", eid)
	}
	return nil
}
