// Package hostsfile reads the hosts of an ETR: one EID a line, or a table with
// the columns eid, instance and rloc. docs/configuration.md gives the format.
package hostsfile

import (
	"errors"
	"fmt"
	"hash/maphash"
	"math/bits"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
)

const (
	maxFileSize = 1 << 30
	maxRLOCs    = 255 // What a mapping record can count.
)

// Host is an EID and, if the file gives any, its own locators. Hosts share
// their RLOCs slices, which must not be changed.
type Host struct {
	EID   wire.EID
	RLOCs []netip.Addr
}

// Load returns the hosts in the order of the file, each EID once: the rows of
// one EID add up their locators. The error names every faulty line.
func Load(path string) ([]Host, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

type parser struct {
	faults textfile.Faults
	hosts  []Host
	// slots is an open-addressed set of 1-based indexes into hosts. It takes a
	// tenth of the memory of a map keyed by EID.
	slots []uint32
	seed  maphash.Seed
	rlocs map[string][]netip.Addr // by the text of their cells
}

func parse(name, text string) ([]Host, error) {
	most := countRows(text)
	p := parser{
		faults: textfile.Faults{File: name},
		hosts:  make([]Host, 0, most),
		slots:  make([]uint32, 2<<bits.Len(uint(most))),
		seed:   maphash.MakeSeed(),
		rlocs:  map[string][]netip.Addr{},
	}
	rows := scanner{rest: text, next: 1}
	if rows.skipToHeader() {
		p.table(&rows)
	} else {
		p.list(&rows)
	}
	if err := p.faults.Err(); err != nil {
		return nil, err
	}
	return p.hosts, nil
}

// countRows counts the lines that are long enough to hold an EID.
func countRows(text string) (n int) {
	for line := range strings.SplitSeq(text, "\n") {
		if len(line) >= len("::") {
			n++
		}
	}
	return n
}

func (p *parser) list(rows *scanner) {
	for rows.rest != "" {
		text := soleCell(rows.line())
		if text == "" {
			continue
		}
		eid, err := parseEID(text)
		switch {
		case err == nil:
			err = p.add(Host{EID: eid})
		case strings.ContainsAny(text, delimiters):
			err = fmt.Errorf("%q is not one EID; a table needs a header such as eid,instance,rloc, and a comment starts with #", text)
		}
		if err != nil {
			p.faults.Addf(rows.number, "%v", err)
		}
	}
}

func (p *parser) table(rows *scanner) {
	var columns header
	for rows.rest != "" {
		cells, err := rows.cells()
		switch {
		case err != nil, len(cells) == 0:
		case columns.width == 0, isEIDColumn(cell(cells, columns.eid)): // Joined files repeat their header.
			columns, err = readHeader(cells)
		default:
			err = p.row(cells, columns)
		}
		if err != nil {
			p.faults.Addf(rows.number, "%v", err)
		}
	}
}

func (p *parser) row(cells []string, columns header) error {
	if len(cells) > columns.width {
		return fmt.Errorf("%d cells under a header of %d; put quotes around a cell that holds the separator", len(cells), columns.width)
	}
	if cell(cells, columns.eid) == "" {
		return errors.New("the eid cell is empty")
	}
	eid, err := parseEID(cell(cells, columns.eid))
	if err != nil {
		return err
	}
	if text := cell(cells, columns.instance); text != "" {
		instance, err := strconv.ParseUint(strings.TrimSuffix(text, ".0"), 10, 32)
		if err != nil {
			return fmt.Errorf("instance %q: want plain digits, from 0 to 4294967295", text)
		}
		if strings.HasPrefix(cell(cells, columns.eid), "[") && eid.Instance() != uint32(instance) {
			return fmt.Errorf("the EID is in instance %d, but the instance cell says %d", eid.Instance(), instance)
		}
		eid = eid.WithInstance(uint32(instance))
	}
	var text string
	for _, column := range columns.rlocs {
		if text != "" {
			text += " "
		}
		text += cell(cells, column)
	}
	rlocs, err := p.parseRLOCs(text)
	if err != nil {
		return err
	}
	return p.add(Host{eid, rlocs})
}

func parseEID(text string) (wire.EID, error) {
	if textfile.Garbled(text) {
		return wire.EID{}, fmt.Errorf("EID %q %s", text, textfile.NotUTF8)
	}
	eid, err := wire.ParseEID(text)
	// Unquoted, a name would swallow the other cells of a table without a header.
	if eid.Family() == wire.Name && !strings.HasSuffix(text, `"`) && strings.ContainsAny(text, ",;\t") {
		return wire.EID{}, fmt.Errorf(`EID %q: write a name that holds a separator as name:"a,b"`, text)
	}
	return eid, err
}

func (p *parser) parseRLOCs(text string) ([]netip.Addr, error) {
	rlocs, known := p.rlocs[text]
	if known {
		return rlocs, nil
	}
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(delimiters, r) }) {
		addr, err := netip.ParseAddr(word)
		if addr = addr.Unmap(); err != nil || addr.Zone() != "" || addr.IsUnspecified() {
			return nil, fmt.Errorf("RLOC %q is not the IPv4 or IPv6 address of a router", word)
		}
		if rlocs, err = withRLOC(rlocs, addr); err != nil {
			return nil, err
		}
	}
	p.rlocs[text] = rlocs
	return rlocs, nil
}

// withRLOC adds an address to a list that it leaves as it is.
func withRLOC(rlocs []netip.Addr, addr netip.Addr) ([]netip.Addr, error) {
	switch {
	case slices.Contains(rlocs, addr):
		return rlocs, nil
	case len(rlocs) == maxRLOCs:
		return rlocs, fmt.Errorf("a host has at most %d RLOCs", maxRLOCs)
	}
	return slices.Clip(append(slices.Clip(rlocs), addr)), nil
}

func (p *parser) add(host Host) (err error) {
	mask := uint64(len(p.slots) - 1)
	slot := maphash.Comparable(p.seed, host.EID) & mask
	for p.slots[slot] != 0 && p.hosts[p.slots[slot]-1].EID != host.EID {
		slot = (slot + 1) & mask
	}
	if p.slots[slot] == 0 {
		p.hosts = append(p.hosts, host)
		p.slots[slot] = uint32(len(p.hosts))
		return nil
	}
	first := &p.hosts[p.slots[slot]-1]
	if (len(first.RLOCs) == 0) != (len(host.RLOCs) == 0) {
		return fmt.Errorf("%s is listed both with and without an RLOC", host.EID)
	}
	for _, addr := range host.RLOCs {
		if first.RLOCs, err = withRLOC(first.RLOCs, addr); err != nil {
			return err
		}
	}
	return nil
}
