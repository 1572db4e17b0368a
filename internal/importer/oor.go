package importer

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
)

func (c *conversion) readOOR(text string, faults *textfile.Faults) {
	tokens := tokenize(text, faults)
	for len(tokens) > 0 {
		if len(tokens) < 2 || !strings.EqualFold(tokens[0].text, "lisp-site") || !tokens[1].is("{") {
			tokens = c.skipLine(tokens, "outside the lisp-site blocks")
			continue
		}
		end := closingBrace(tokens)
		if end < 0 {
			faults.Addf(tokens[0].line, "this lisp-site block has no closing }")
			tokens = tokens[2:]
			continue
		}
		c.readOORSite(tokens[0].line, tokens[2:end])
		tokens = tokens[end+1:]
	}
}

// closingBrace finds the end of the site that tokens begin with, or returns -1.
func closingBrace(tokens []token) int {
	depth := 0
	for i := 1; i < len(tokens); i++ {
		switch {
		case tokens[i].is("{") && i > 1 && !tokens[i-1].is("="):
			return -1 // A site holds lists, but no blocks.
		case tokens[i].is("{"):
			depth++
		case tokens[i].is("}"):
			if depth--; depth == 0 {
				return i
			}
		}
	}
	return -1
}

// skipLine notes the tokens up to the end of their line or the next site.
func (c *conversion) skipLine(tokens []token, reason string) []token {
	var words []string
	for i, t := range tokens {
		if i > 0 && (t.line != tokens[0].line || strings.EqualFold(t.text, "lisp-site")) {
			break
		}
		words = append(words, t.text)
	}
	if len(words) > 1 || !tokens[0].is("}") {
		c.note(tokens[0].line, hideSecrets(words), reason)
	}
	return tokens[len(words):]
}

// oorSite gathers a block's options, which come in any order.
type oorSite struct {
	site
	prefix   prefix
	instance uint32
	unusable bool
}

func (c *conversion) readOORSite(line int, tokens []token) {
	s := oorSite{site: site{line: line, heading: "lisp-site"}}
	for len(tokens) > 0 {
		length := optionLength(tokens)
		name, option := tokens[0], tokens[:length]
		tokens = tokens[length:]
		switch {
		case length == 3 && option[1].is("=") && !option[2].punctuation:
			if err := c.setOOROption(&s, strings.ToLower(name.text), option[2]); err != nil {
				c.note(name.line, hideSecrets([]string{name.text, "=", option[2].text}), err.Error())
			}
		case length > 2 && option[1].is("=") && option[2].is("{"):
			for len(option) > 0 {
				option = c.skipLine(option, "lispms has no such setting for a site")
			}
		default: // Perhaps the rest of a secret, so it is not shown.
			c.note(name.line, "…", "not of the form name = value; a value with spaces or punctuation needs quotes")
			switch strings.ToLower(name.text) {
			case "key":
				s.secret = ""
			case "iid", "eid-prefix":
				s.unusable = true
			}
		}
	}
	if s.prefix.eid.IsValid() && !s.unusable {
		s.prefix.eid = s.prefix.eid.WithInstance(s.instance)
		s.name, s.prefixes = s.prefix.eid.String(), []prefix{s.prefix}
	}
	c.sites = append(c.sites, &s.site)
}

// optionLength counts the tokens before the next option or, outside a list, the next line.
func optionLength(tokens []token) int {
	if len(tokens) > 2 && tokens[2].is("{") {
		if end := slices.IndexFunc(tokens, func(t token) bool { return t.is("}") }); end >= 0 {
			return end + 1
		}
	}
	for i := 1; i < len(tokens); i++ {
		startsOption := i+1 < len(tokens) && tokens[i+1].is("=")
		if newLine := tokens[i].line != tokens[i-1].line; startsOption && (i > 2 || newLine) || i > 2 && newLine {
			return i
		}
	}
	return len(tokens)
}

func (c *conversion) setOOROption(s *oorSite, name string, value token) (err error) {
	switch name {
	case "eid-prefix":
		s.prefix.line = value.line
		if s.prefix.eid, err = c.parsePrefix(value.line, textfile.Trim(value.text)); err != nil {
			s.prefix.eid = wire.EID{}
		}
	case "iid":
		// As in C, 0x starts a hexadecimal number and 0 an octal one.
		instance, err := strconv.ParseUint(value.text, 0, 32)
		if s.instance, s.unusable = uint32(instance), s.unusable || err != nil; err != nil {
			return errors.New("not an instance from 0 to 4294967295")
		}
	case "key":
		switch s.secret = ""; {
		case value.expands:
			return errors.New("the key comes from the environment; name the variable in secret-env")
		case !utf8.ValidString(value.text), textfile.Garbled(value.text):
			return errors.New(textfile.NotUTF8)
		}
		s.secret = value.text
	case "key-type": // Our key accepts both.
		if value.text != "1" && value.text != "2" {
			return errors.New("not HMAC-SHA-1 (1) or HMAC-SHA-256 (2)")
		}
	case "accept-more-specifics":
		s.prefix.moreSpecifics, err = oorBool(value.text)
	case "proxy-reply":
		s.proxyReply, err = oorBool(value.text)
	case "merge":
		return errors.New("lispms merges when the ETRs set the merge bit")
	default:
		return errors.New("lispms has no such setting for a site")
	}
	return err
}

func oorBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%q is not true or false; taken as false", text)
}
