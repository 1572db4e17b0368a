package importer

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/lispms/lispms/internal/textfile"
)

const punctuation = "={}(),+"

// token is a word, a quoted string or a mark of libConfuse's syntax, which oor.conf has.
type token struct {
	line        int
	text        string
	punctuation bool
	expands     bool // holds a ${VARIABLE}
}

func (t token) is(mark string) bool { return t.punctuation && t.text == mark }

func tokenize(text string, faults *textfile.Faults) (tokens []token) {
	for line := 1; text != ""; {
		t := token{line: line}
		first, length := utf8.DecodeRuneInString(text)
		keep := true
		switch {
		case unicode.IsSpace(first):
			keep = false
		case first == '#', strings.HasPrefix(text, "//"):
			length, keep = strings.IndexByte(text, '\n'), false
			if length < 0 {
				return tokens
			}
		case strings.HasPrefix(text, "/*"):
			length, keep = through(text, 2, "*/"), false
		case strings.HasPrefix(text, "${"):
			length, t.text, t.expands = through(text, 2, "}"), "${…}", true
		case first == '"', first == '\'':
			t.text, length = unquote(text)
			t.expands = first == '"' && length > 0 && strings.Contains(strings.ReplaceAll(text[:length], `\$`, ""), "${")
		case strings.ContainsRune(punctuation, first):
			t.text, t.punctuation = text[:1], true
		default:
			length = strings.IndexFunc(text, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(punctuation+`#"'`, r) })
			if length < 0 {
				length = len(text)
			}
			t.text = text[:length]
		}
		if length < 0 {
			faults.Addf(line, "a quote, a comment or a ${ opens here and never closes")
			return nil
		}
		if keep {
			tokens = append(tokens, t)
		}
		line += strings.Count(text[:length], "\n")
		text = text[length:]
	}
	return tokens
}

// through returns the length of text up to and including end, or -1.
func through(text string, from int, end string) int {
	if i := strings.Index(text[from:], end); i >= 0 {
		return from + i + len(end)
	}
	return -1
}

// unquote reads the string that text begins with. Double quotes have C's
// escapes; single quotes escape only themselves and the backslash.
func unquote(text string) (content string, length int) {
	var b strings.Builder
	quote := text[0]
	for i := 1; i < len(text); i++ {
		switch {
		case text[i] == quote:
			return b.String(), i + 1
		case text[i] != '\\' || i+1 == len(text):
			b.WriteByte(text[i])
		case text[i+1] == '\n':
			i++
		case quote == '"':
			c, n := unescape(text[i+1:])
			b.WriteByte(c)
			i += n
		case text[i+1] == '\\' || text[i+1] == quote:
			i++
			b.WriteByte(text[i])
		default:
			b.WriteByte('\\')
		}
	}
	return "", -1
}

// unescape reads what follows a backslash, and returns its length.
func unescape(text string) (c byte, length int) {
	for n := min(3, len(text)); n > 0; n-- {
		if code, err := strconv.ParseUint(text[:n], 8, 8); err == nil {
			return byte(code), n
		}
		if code, err := strconv.ParseUint(text[1:n], 16, 8); err == nil && text[0] == 'x' {
			return byte(code), n
		}
	}
	if i := strings.IndexByte("nrbfaetv", text[0]); i >= 0 {
		return "\n\r\b\f\a\x1b\t\v"[i], 1
	}
	return text[0], 1
}
