package importer

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
)

// ciscoReader follows the modes of a configuration, whether it is indented as
// `show running-config` prints it or flat as it is typed.
type ciscoReader struct {
	*conversion
	line       int
	process    string // the `router lisp` line in force; empty outside one
	site       *site
	siteIndent int
	indented   bool // whether the site's lines stand deeper than its heading
	byName     map[string]*site
}

func (c *conversion) readCisco(text string) {
	r := ciscoReader{conversion: c, byName: map[string]*site{}}
	prompt := regexp.MustCompile(`^[\w.-]+\(config[\w-]*\)# ?`)
	for line := range strings.Lines(text) {
		r.line++
		line = line[len(prompt.FindString(line)):]
		if words := strings.Fields(line); len(words) > 0 && !strings.HasPrefix(words[0], "!") {
			r.command(line, words)
		}
	}
}

func (r *ciscoReader) command(line string, words []string) {
	indent := strings.Index(line, words[0])
	keyword := strings.ToLower(words[0])
	switch {
	case r.site != nil && r.siteCommand(keyword, line, words):
		r.indented = r.indented || indent > r.siteIndent
	case keyword == "router" && len(words) > 1 && strings.EqualFold(words[1], "lisp"):
		r.process, r.site = strings.ToLower(strings.Join(words, " ")), nil
	case keyword == "site" && len(words) == 2,
		keyword == "lisp" && len(words) == 3 && strings.EqualFold(words[1], "site"):
		r.enterSite(words, indent)
	case keyword == "exit-router-lisp", keyword == "end":
		r.process, r.site = "", nil
	case keyword == "exit", strings.HasPrefix(keyword, "exit-"):
		r.site = nil
	default:
		r.skip(keyword, words, indent)
	}
}

func (r *ciscoReader) enterSite(words []string, indent int) {
	name := words[len(words)-1]
	id := r.process + "\n" + name
	if r.byName[id] == nil {
		r.byName[id] = &site{line: r.line, heading: strings.Join(words, " "), name: name}
		r.sites = append(r.sites, r.byName[id])
	}
	r.site, r.siteIndent, r.indented = r.byName[id], indent, false
}

func (r *ciscoReader) skip(keyword string, words []string, indent int) {
	if slices.Contains([]string{"interface", "router", "line", "vrf"}, keyword) && indent == 0 {
		r.process, r.site = "", nil
	}
	if r.indented && indent <= r.siteIndent || keyword == "site" {
		r.site = nil
	}
	switch {
	case r.site != nil:
		r.note(r.line, hideSecrets(words), "lispms has no such setting for a site")
	case r.process != "" && indent > 0:
		r.note(r.line, hideSecrets(words), "outside the site blocks")
	case len(words) > 2: // The rest of a router's configuration has secrets of every shape.
		r.note(r.line, strings.TrimSuffix(hideSecrets(words[:2]), " …")+" …", "outside the site blocks")
	default:
		r.note(r.line, hideSecrets(words), "outside the site blocks")
	}
}

// siteCommand reports whether the line is one that a site block has.
func (r *ciscoReader) siteCommand(keyword, line string, words []string) bool {
	rest := textfile.Trim(line[strings.Index(line, words[0])+len(words[0]):])
	switch keyword {
	case "description":
		r.site.description = strings.Join(words[1:], " ")
		if plainText(r.site.description) != r.site.description {
			r.note(r.line, "description …", "its comment here is shortened, or has ? for what is not printable UTF-8")
		}
	case "authentication-key":
		r.key(words[1:], rest)
	case "eid-record", "eid-prefix":
		if err := r.record(words); err != nil {
			r.note(r.line, hideSecrets(words), err.Error())
		}
	case "allowed-locator":
		r.allowedLocators(words)
	default:
		return false
	}
	return true
}

// key reads `[0|6|7] SECRET [[hash-function] sha1|sha2]`. Our key accepts either hash.
func (r *ciscoReader) key(args []string, rest string) {
	const shown = "authentication-key …"
	if r.site.secret != "" {
		r.note(r.line, shown, "replaces the site's earlier key")
	}
	kind := "0"
	if len(args) > 1 && len(args[0]) == 1 && args[0][0] >= '0' && args[0][0] <= '9' {
		kind, args, rest = args[0], args[1:], textfile.Trim(rest[1:])
	}
	if len(args) > 1 {
		switch strings.TrimPrefix(strings.ToLower(strings.Join(args[1:], " ")), "hash-function ") {
		case "sha1", "sha2":
			rest = args[0]
		default:
			r.note(r.line, shown, "several words follow, and all are taken as the secret; check it")
		}
	}
	r.site.secret = ""
	switch kind {
	case "0":
	case "7":
		if rest = decodeType7(rest); rest == "" {
			r.note(r.line, shown, "not a valid type 7 key")
		}
	default:
		r.note(r.line, shown, "a key of type "+kind+" is encrypted, and only the router can read it")
		return
	}
	if textfile.Garbled(rest) {
		r.note(r.line, shown, textfile.NotUTF8)
		return
	}
	r.site.secret = rest
}

// decodeType7 undoes what `service password-encryption` does: two decimal digits
// give an offset into a fixed pad, and the rest is the secret XOR that pad, in hex.
func decodeType7(text string) string {
	const pad = "dsfd;kfoA,.iyewrkldJKDHSUBsgvca69834ncxv9873254k;fg87"
	if len(text) < 2 {
		return ""
	}
	offset, offsetErr := strconv.ParseUint(text[:2], 10, 8)
	secret, err := hex.DecodeString(text[2:])
	if offsetErr != nil || err != nil {
		return ""
	}
	for i := range secret {
		secret[i] ^= pad[(int(offset)+i)%len(pad)]
	}
	if !utf8.Valid(secret) || strings.ContainsFunc(string(secret), func(r rune) bool { return r < ' ' }) {
		return ""
	}
	return string(secret)
}

// record reads `[instance-id N] PREFIX|any-mac [route-tag N] [accept-more-specifics]`.
func (r *ciscoReader) record(words []string) (err error) {
	p := prefix{line: r.line}
	var instance uint64
	var dropped []string
	for args := words[1:]; len(args) > 0 && !strings.HasPrefix(args[0], "!"); args = args[1:] {
		switch word := strings.ToLower(args[0]); {
		case word == "instance-id" && len(args) > 1:
			args = args[1:]
			if instance, err = strconv.ParseUint(args[0], 10, 32); err != nil {
				return fmt.Errorf("%q is not an instance from 0 to 4294967295", args[0])
			}
		case len(word) >= len("acc") && strings.HasPrefix("accept-more-specifics", word):
			p.moreSpecifics = true
		case !p.eid.IsValid():
			if p.eid, err = r.parsePrefix(r.line, args[0]); err != nil {
				return err
			}
		default:
			if _, err := netip.ParseAddr(word); err == nil {
				return fmt.Errorf("%q follows the prefix; write a mask as a length, such as /24", word)
			}
			dropped = append(dropped, args[0])
		}
	}
	if !p.eid.IsValid() {
		return fmt.Errorf("%s has no prefix", words[0])
	}
	if len(dropped) > 0 {
		r.note(r.line, hideSecrets(words), fmt.Sprintf("the prefix is carried over without %q", hideSecrets(dropped)))
	}
	p.eid = p.eid.WithInstance(uint32(instance))
	p.moreSpecifics = p.moreSpecifics || p.eid.Family() == wire.MAC && p.eid.Bits() == 0
	r.site.prefixes = append(r.site.prefixes, p)
	return nil
}

func (r *ciscoReader) allowedLocators(words []string) {
	for _, word := range words[1:] {
		if strings.HasPrefix(word, "!") {
			return
		}
		locator, err := netip.ParsePrefix(word)
		if addr, addrErr := netip.ParseAddr(word); addrErr == nil {
			locator, err = addr.Prefix(addr.BitLen())
		}
		switch {
		case err != nil || locator.Addr().Is4In6():
			r.note(r.line, hideSecrets(words), fmt.Sprintf("%q is not an IP address; a site left with no allowed locator accepts any", word))
		case !slices.Contains(r.site.locators, locator.Masked()):
			r.site.locators = append(r.site.locators, locator.Masked())
		}
	}
}
