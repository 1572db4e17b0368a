package textfile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	maxFaults     = 100
	maxProblemLen = 400
)

// Faults collects the problems of one file, so that all are reported at once.
// Past the first hundred it only counts them.
type Faults struct {
	File  string
	list  []fault
	extra int
}

type fault struct {
	line    int
	problem string
}

// Addf notes a problem. Line 0 stands for the file as a whole.
func (f *Faults) Addf(line int, format string, args ...any) {
	if len(f.list) == maxFaults {
		f.extra++
		return
	}
	problem := fmt.Sprintf(format, args...)
	if len(problem) > maxProblemLen { // The cause stands at either end of a long value.
		problem = strings.ToValidUTF8(problem[:maxProblemLen/2]+"…"+problem[len(problem)-maxProblemLen/2:], "")
	}
	if found := (fault{line, problem}); !slices.Contains(f.list, found) {
		f.list = append(f.list, found)
	}
}

// Err joins the problems as "file:line: problem", in the order of their lines.
func (f *Faults) Err() error {
	slices.SortStableFunc(f.list, func(a, b fault) int { return cmp.Compare(a.line, b.line) })
	var all []error
	for _, found := range f.list {
		if found.line == 0 {
			all = append(all, fmt.Errorf("%s: %s", f.File, found.problem))
		} else {
			all = append(all, fmt.Errorf("%s:%d: %s", f.File, found.line, found.problem))
		}
	}
	if f.extra > 0 {
		all = append(all, fmt.Errorf("%s: and %d more problems", f.File, f.extra))
	}
	return errors.Join(all...)
}

// Nearest returns the name that takes the fewest edits to reach from word, and
// their number. A swap of two neighbours is one edit.
func Nearest(word string, names []string) (nearest string, edits int) {
	word = word[:min(len(word), 64)]
	for i, name := range names {
		if d := editDistance(word, name); i == 0 || d < edits {
			nearest, edits = name, d
		}
	}
	return nearest, edits
}

func editDistance(a, b string) int {
	older, last, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range last {
		last[j] = j
	}
	for i := 1; i <= len(a); i++ {
		row[0] = i
		for j := 1; j <= len(b); j++ {
			row[j] = min(last[j], row[j-1], last[j-1]) + 1
			if a[i-1] == b[j-1] {
				row[j] = last[j-1]
			} else if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], older[j-2]+1)
			}
		}
		older, last, row = last, row, older
	}
	return last[len(b)]
}
