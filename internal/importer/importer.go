// Package importer turns the sites of another Map-Server's configuration into
// ours: Cisco IOS, and Open Overlay Router's oor.conf.
package importer

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
)

const (
	maxFileSize = 8 << 20
	maxNameLen  = 200
)

// Result is a configuration, and what it lacks of the original.
type Result struct {
	YAML  string // holds the secrets
	Notes []Note // by line
}

// Note is a line that was not carried over, or only in part. It holds no secret.
type Note struct {
	Line         int
	Text, Reason string
}

// Import converts a file, whose format it tells from the contents. With an
// error, the Notes may still say why no site came of it.
func Import(path string) (Result, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return Result{}, err
	}
	return convert(path, text)
}

// site is a block of either format.
type site struct {
	line        int
	heading     string
	name        string
	description string
	secret      string // empty if it is missing or cannot be read
	prefixes    []prefix
	locators    []netip.Prefix
	proxyReply  bool
}

type prefix struct {
	line          int
	eid           wire.EID
	moreSpecifics bool
}

type conversion struct {
	sites []*site
	notes []Note
}

func (c *conversion) note(line int, text, reason string) {
	c.notes = append(c.notes, Note{line, text, reason})
}

func convert(name, text string) (Result, error) {
	var c conversion
	if regexp.MustCompile(`(?im)^[^#!\n]*\blisp-site\s*\{`).MatchString(text) {
		faults := textfile.Faults{File: name}
		if c.readOOR(text, &faults); faults.Err() != nil {
			return Result{}, faults.Err()
		}
	} else {
		c.readCisco(text)
	}
	if len(c.sites) == 0 {
		return Result{}, fmt.Errorf(`%s: found neither a Cisco "site" block nor a "lisp-site" block of Open Overlay Router`, name)
	}
	c.settle()
	slices.SortStableFunc(c.notes, func(a, b Note) int { return cmp.Compare(a.Line, b.Line) })
	if len(c.sites) == 0 {
		return Result{Notes: c.notes}, fmt.Errorf("%s: no site has a prefix that can be carried over", name)
	}
	return Result{c.yaml(), c.notes}, nil
}

// settle removes what our rules forbid: a prefix twice, a name twice, an empty site.
func (c *conversion) settle() {
	firstLine := map[wire.EID]int{}
	names := map[string]bool{}
	c.sites = slices.DeleteFunc(c.sites, func(s *site) bool {
		s.prefixes = slices.DeleteFunc(s.prefixes, func(p prefix) bool {
			if line := firstLine[p.eid]; line != 0 {
				c.note(p.line, p.eid.String(), fmt.Sprintf("the prefix is already on line %d", line))
				return true
			}
			firstLine[p.eid] = p.line
			return false
		})
		if len(s.prefixes) == 0 {
			c.note(s.line, s.heading, "the whole site is left out, as it has no prefix")
			return true
		}
		if s.secret == "" {
			c.note(s.line, s.heading, "no key could be read, so the site has a random one: nothing registers until you replace it")
		}
		name := plainText(s.name)
		for names[name] {
			name += "-" + strconv.Itoa(s.line)
		}
		if name != s.name {
			c.note(s.line, s.heading, fmt.Sprintf("the site is named %q here", name))
		}
		s.name, names[name] = name, true
		return false
	})
}

// plainText makes text fit for a name or a comment.
func plainText(text string) string {
	text = strings.ToValidUTF8(text[:min(len(text), maxNameLen)], "")
	return strings.Map(func(r rune) rune {
		if !strconv.IsPrint(r) || textfile.Garbled(string(r)) {
			return '?'
		}
		return r
	}, text)
}

// yaml quotes as Go does, all of whose escapes YAML shares.
func (c *conversion) yaml() string {
	var b strings.Builder
	b.WriteString("sites:\n")
	for _, s := range c.sites {
		if s.description != "" {
			fmt.Fprintf(&b, "  # %s\n", plainText(s.description))
		}
		fmt.Fprintf(&b, "  - name: %q\n    keys:\n", s.name)
		if s.secret == "" {
			b.WriteString("      # The key could not be read. Replace this random one.\n")
		}
		fmt.Fprintf(&b, "      - {id: 0, secret: %q}\n    prefixes:\n", cmp.Or(s.secret, "replace-"+rand.Text()))
		for _, p := range s.prefixes {
			fmt.Fprintf(&b, "      - {prefix: %q", p.eid.WithInstance(0))
			if p.eid.Instance() != 0 {
				fmt.Fprintf(&b, ", instance: %d", p.eid.Instance())
			}
			if p.moreSpecifics {
				b.WriteString(", more-specifics: true")
			}
			b.WriteString("}\n")
		}
		if len(s.locators) > 0 {
			b.WriteString("    allowed-locators:\n")
		}
		for _, locator := range s.locators {
			fmt.Fprintf(&b, "      - %q\n", locator)
		}
		if s.proxyReply {
			b.WriteString("    proxy-reply: true\n")
		}
	}
	return b.String()
}

// parsePrefix clears host bits with a note, as both originals clear them.
func (c *conversion) parsePrefix(line int, text string) (wire.EID, error) {
	if p, err := netip.ParsePrefix(text); err == nil && p != p.Masked() {
		c.note(line, text, fmt.Sprintf("host bits are set; carried over as %v", p.Masked()))
		text = p.Masked().String()
	}
	eid, err := wire.ParseEID(text)
	if err == nil && (eid.Family() == wire.Name || eid.Instance() != 0) {
		err = fmt.Errorf("%q is not an IP or MAC prefix", text)
	}
	return eid, err
}

// hideSecrets joins words up to the first that may announce a secret.
func hideSecrets(words []string) string {
	for i, word := range words {
		for _, sign := range []string{"key", "secret", "pass", "community", "auth", "md5", "token", "psk", "@"} {
			at := strings.Index(strings.ToLower(word), sign)
			if at < 0 {
				continue
			}
			if strings.ContainsFunc(word, func(r rune) bool { return r != '-' && (r|0x20 < 'a' || r|0x20 > 'z') }) {
				word = "" // More than a keyword: key=value, or a URL with a password.
			}
			return strings.TrimSpace(strings.Join(append(words[:i:i], word), " ")) + " …"
		}
	}
	return strings.Join(words, " ")
}
