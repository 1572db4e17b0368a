package hostsfile

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/lispms/lispms/internal/textfile"
)

// delimiters may part the cells of a table. The header shows which one does.
const delimiters = ",;\t| "

// maxTitleLines bounds the search for a header.
const maxTitleLines = 100

// scanner cuts text into lines or rows. Unlike encoding/csv it allows spaces
// around quotes, yet refuses a quote that never closes, and copies nothing.
type scanner struct {
	rest      string
	number    int // of the line on which the last row began
	next      int
	delimiter byte
	row       []string
}

// line returns the next line without its comment and the spaces around it.
func (s *scanner) line() string {
	line, rest, _ := strings.Cut(s.rest, "\n")
	s.rest, s.number, s.next = rest, s.next, s.next+1
	return textfile.Trim(cutComment(line))
}

// isComment tells a comment from what a spreadsheet saves for a failed formula.
func isComment(text string) bool {
	failed := func(value string) bool { return strings.HasPrefix(text, value) }
	return strings.HasPrefix(text, "#") && !slices.ContainsFunc([]string{"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!"}, failed)
}

// cutComment drops a # that starts a word outside quotes, and what follows.
func cutComment(text string) string {
	if strings.IndexByte(text, '#') < 0 || text[0] == '#' && !isComment(text) {
		return text
	}
	quoted := false
	for i := range len(text) {
		quoted = quoted != (text[i] == '"')
		if text[i] == '#' && !quoted && (i == 0 || text[i-1] == ' ' || text[i-1] == '\t') {
			return text[:i]
		}
	}
	return text
}

// soleCell undoes what a spreadsheet adds to a list of one column.
func soleCell(line string) string {
	line = strings.Trim(line, delimiters)
	if len(line) >= 2 && line[0] == '"' && line[len(line)-1] == '"' {
		return textfile.Trim(cutComment(strings.ReplaceAll(line[1:len(line)-1], `""`, `"`)))
	}
	return line
}

// skipToHeader moves past a title to the header, if one stands before the
// first EID, and learns the delimiter from it.
func (s *scanner) skipToHeader() bool {
	var header scanner
	probe, best := *s, 0
	for lines := 0; probe.rest != "" && lines < maxTitleLines; {
		start := probe
		line := probe.line()
		if line == "" {
			continue
		}
		lines++
		if at := indexOfEID(line); at == 0 || at > 0 && best > 0 {
			break
		}
		// A title may mention "EID" too, so the fullest match counts.
		for _, delimiter := range []byte(delimiters) {
			cells, _ := (&scanner{rest: line, delimiter: delimiter}).cells()
			if score := headerScore(cells, delimiter); score > best {
				best, header = score, start
				header.delimiter = delimiter
			}
		}
	}
	if header.delimiter != 0 {
		*s = header
	}
	return header.delimiter != 0
}

// indexOfEID returns which word of a line is the first EID, or -1. A title may
// hold an address, but does not start with one.
func indexOfEID(line string) int {
	words := strings.FieldsFunc(line, func(r rune) bool { return r == '"' || strings.ContainsRune(delimiters, r) })
	return slices.IndexFunc(words, func(word string) bool {
		_, err := parseEID(word)
		return err == nil
	})
}

// headerScore counts the cells that name a column, if one is the EID's.
func headerScore(cells []string, delimiter byte) (score int) {
	if !slices.ContainsFunc(cells, isEIDColumn) {
		return 0
	}
	for _, text := range cells {
		if columnOf(text) != "" {
			score++
		} else if delimiter == ' ' {
			return 0 // A sentence.
		}
	}
	return score
}

// cells returns the next row without its empty last cells, until the next call.
func (s *scanner) cells() ([]string, error) {
	if isComment(strings.TrimLeft(s.rest, " \t")) {
		s.line()
		return nil, nil
	}
	s.row, s.number = s.row[:0], s.next
	for more := true; more; {
		text, err := s.cell()
		if err != nil {
			s.line()
			return nil, err
		}
		s.row = append(s.row, text)
		more = s.rest != "" && s.rest[0] != '\n'
		s.rest = s.rest[min(1, len(s.rest)):]
	}
	s.next++
	for len(s.row) > 0 && s.row[len(s.row)-1] == "" {
		s.row = s.row[:len(s.row)-1]
	}
	return s.row, nil
}

// cell reads up to the next delimiter or the end of the line.
func (s *scanner) cell() (string, error) {
	var quoted string
	s.rest = strings.TrimLeft(s.rest, " ")
	if strings.HasPrefix(s.rest, `"`) {
		end := closingQuote(s.rest)
		if end < 0 {
			return "", errors.New("a quote opens here and never closes")
		}
		quoted, s.rest = strings.ReplaceAll(s.rest[1:end], `""`, `"`), s.rest[end+1:]
		s.next += strings.Count(quoted, "\n")
	}
	end := 0
	for end < len(s.rest) && s.rest[end] != s.delimiter && s.rest[end] != '\n' {
		end++
	}
	text := s.rest[:end]
	s.rest = s.rest[end:]
	if end == 0 || text[0] != '#' { // "#7" may be a value; " #7" is a comment.
		text = cutComment(text)
	}
	text = textfile.Trim(text)
	if quoted != "" && text != "" {
		return "", errors.New("text follows a closing quote; is a quote missing?")
	}
	return textfile.Trim(quoted) + text, nil
}

func closingQuote(text string) int {
	for i := 1; i < len(text); i++ {
		if strings.HasPrefix(text[i:], `""`) {
			i++
		} else if text[i] == '"' {
			return i
		}
	}
	return -1
}

func cell(cells []string, column int) string {
	if column < 0 || column >= len(cells) {
		return ""
	}
	return cells[column]
}

// header says where the columns are; -1 for one that is absent.
type header struct {
	width, eid, instance int
	rlocs                []int
}

func readHeader(cells []string) (h header, err error) {
	h = header{width: len(cells), eid: -1, instance: -1}
	for i, text := range cells {
		switch name := columnOf(text); {
		case name == "rloc":
			h.rlocs = append(h.rlocs, i)
		case name == "eid" && h.eid < 0:
			h.eid = i
		case name == "instance" && h.instance < 0:
			h.instance = i
		case name != "":
			err = fmt.Errorf("the header has two %s columns", name)
		default:
			// Other columns are ignored, which must not happen to a misspelt one.
			if near, edits := textfile.Nearest(letters(text), []string{"instance", "rloc"}); edits <= len(near)/4 {
				err = fmt.Errorf("unknown column %q; did you mean %q?", text, near)
			}
		}
	}
	return h, err
}

// columnOf returns the column that a header's cell names, or "".
func columnOf(text string) string {
	switch letters(text) {
	case "eid", "eids", "eidprefix":
		return "eid"
	case "instance", "instanceid", "iid":
		return "instance"
	case "rloc", "rlocs", "locator", "locators":
		return "rloc"
	}
	return ""
}

func isEIDColumn(text string) bool {
	return text != "" && text[0]|0x20 == 'e' && columnOf(text) == "eid"
}

// letters reduces "Instance-ID" to "instanceid", and "RLOC 2" to "rloc".
func letters(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsDigit(r) || unicode.IsSpace(r) || strings.ContainsRune("-_()", r) {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
}
