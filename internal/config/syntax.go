package config

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/lispms/lispms/internal/textfile"
)

// parseYAML returns the root of the document, or nil after a fault.
func parseYAML(text string, faults *textfile.Faults) *yaml.Node {
	lines := strings.SplitAfter(text, "\n")
	plainSpaces(lines)
	tabbed := tidyIndents(lines)
	if tabbed > 0 {
		root := parseTabbed(lines)
		if root == nil {
			faults.Addf(tabbed, "indented with tabs, and no one tab width makes this valid YAML; indent with spaces")
		}
		return root
	}
	root, err := parseLines(lines)
	if err == nil {
		return root
	}
	// The library names the start of the enclosing block, or no line. The fault
	// is on the first line up to which the text fails in the same way.
	line := 1 + sort.Search(len(lines)-1, func(i int) bool {
		_, partial := parseLines(lines[:i+1])
		return partial != nil && partial.Error() == err.Error()
	})
	faults.Addf(line, "not valid YAML: %s", explainSyntax(err))
	return nil
}

func parseLines(lines []string) (*yaml.Node, error) {
	root := &yaml.Node{Kind: yaml.MappingNode}
	decoder := yaml.NewDecoder(strings.NewReader(strings.Join(lines, "")))
	for found := false; ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, err
		case isEmpty(document.Content[0]):
		case found:
			return nil, errors.New("a second document begins; remove the --- above it")
		default:
			root, found = document.Content[0], true
		}
	}
}

func explainSyntax(err error) string {
	problem := regexp.MustCompile(`^yaml: (line \d+: )?`).ReplaceAllString(err.Error(), "")
	switch {
	case strings.HasPrefix(problem, "unknown anchor"): // Its name may be a secret.
		return "* refers to an unknown anchor; put quotes around a value that starts with *"
	case strings.HasPrefix(problem, "did not find expected"), strings.HasPrefix(problem, "mapping values"),
		strings.HasPrefix(problem, "found character"), strings.HasPrefix(problem, "could not find"):
		return problem + `; check the indentation, the ": " after a key and the brackets, and put quotes around a value that starts with punctuation, such as "[4099]10.0.0.0/8"`
	}
	return problem
}

func cutIndent(line string) (indent, rest string) {
	rest = strings.TrimLeft(line, " \t")
	return line[:len(line)-len(rest)], rest
}

// plainSpaces replaces the no-break spaces of text copied from a web page, as
// far as the start of each line's value.
func plainSpaces(lines []string) {
	lead := regexp.MustCompile(`^[-\s\x{a0}]*([\w-]+:[\s\x{a0}]*)?`)
	for i, line := range lines {
		if strings.Contains(line, "\u00a0") {
			n := len(lead.FindString(line))
			lines[i] = strings.ReplaceAll(line[:n], "\u00a0", " ") + line[n:]
		}
	}
}

// tidyIndents drops the tabs before comments and on empty lines, and returns the
// number of the first other line that is indented with one, or 0.
func tidyIndents(lines []string) (tabbed int) {
	for i, line := range lines {
		indent, rest := cutIndent(line)
		switch {
		case !strings.Contains(indent, "\t"):
		case rest == "", rest[0] == '\n', rest[0] == '#':
			lines[i] = rest
		case tabbed == 0:
			tabbed = i + 1
		}
	}
	return tabbed
}

// parseTabbed reads what YAML forbids, provided that the meaning does not
// depend on the width of a tab.
func parseTabbed(lines []string) (root *yaml.Node) {
	var meaning []byte
	for _, width := range []int{2, 4, 8} {
		candidate, err := parseLines(expandTabs(lines, width))
		if err != nil {
			continue
		}
		canonical, err := yaml.Marshal(candidate)
		if err != nil || root != nil && !bytes.Equal(canonical, meaning) {
			return nil
		}
		root, meaning = candidate, canonical
	}
	return root
}

func expandTabs(lines []string, width int) []string {
	expanded := make([]string, len(lines))
	for i, line := range lines {
		indent, rest := cutIndent(line)
		column := 0
		for _, c := range indent {
			if column++; c == '\t' {
				column = (column + width - 1) / width * width
			}
		}
		expanded[i] = strings.Repeat(" ", column) + rest
	}
	return expanded
}
