package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/lispms/lispms/internal/textfile"
)

// These bound what anchors can expand to.
const (
	maxValues     = 1_000_000
	maxMergeDepth = 16
)

// decoder is the state of reading one file. Its maps are keyed by paths such as
// sites[1].prefixes[0].
type decoder struct {
	dir        string // against which relative paths resolve
	faults     textfile.Faults
	budget     int // values that may yet be read
	lines      map[string]int
	unread     map[string]bool // values that had a fault
	incomplete map[string]bool // and their parents
}

func newDecoder(name, dir string) *decoder {
	return &decoder{
		dir:        dir,
		faults:     textfile.Faults{File: name},
		budget:     maxValues,
		lines:      map[string]int{},
		unread:     map[string]bool{},
		incomplete: map[string]bool{},
	}
}

// spend charges the budget for a node, and reports whether it may be read.
func (d *decoder) spend(node *yaml.Node) bool {
	if d.budget < 0 {
		return false
	}
	if d.budget -= 1 + len(node.Value)/64; d.budget < 0 {
		d.faults.Addf(node.Line, "the file expands to more than %d values", maxValues)
	}
	return d.budget >= 0
}

func (d *decoder) markUnread(path string) {
	d.unread[path], d.incomplete[parentPath(path)] = true, true
}

func parentPath(path string) string { return path[:max(0, strings.LastIndexAny(path, ".["))] }

func childPath(path, key string) string { return strings.TrimPrefix(path+"."+key, ".") }

// value is a node of the document and its place.
type value struct {
	d    *decoder
	node *yaml.Node
	path string
}

// setter stores a value, or reports why it cannot.
type setter func(value)

// fields gives the setter of each key of a mapping.
type fields map[string]setter

func (v value) failf(format string, args ...any) {
	v.d.markUnread(v.path)
	v.faultAt(v.node.Line, format, args...)
}

func (v value) faultAt(line int, format string, args ...any) {
	v.d.faults.Addf(line, "%s", strings.TrimPrefix(v.path+": ", ": ")+fmt.Sprintf(format, args...))
}

func (v value) visit(path string, line int, node *yaml.Node, set setter) {
	if node = resolve(node); v.d.spend(node) {
		v.d.lines[path] = line
		set(value{v.d, node, path})
	}
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isEmpty(node *yaml.Node) bool {
	return node.Kind == yaml.ScalarNode && node.ShortTag() == "!!null"
}

func (v value) isScalar() bool { return v.node.Kind == yaml.ScalarNode }

func (v value) mapping(known fields) {
	switch {
	case isEmpty(v.node):
	case v.node.Kind != yaml.MappingNode:
		v.failf("want keys with values, from: %s", strings.Join(slices.Sorted(maps.Keys(known)), ", "))
	default:
		v.pairs(v.node, known, map[string]bool{}, 0)
	}
}

// pairs reads a mapping's own keys, then those that it merges in with <<.
func (v value) pairs(node *yaml.Node, known fields, done map[string]bool, depth int) {
	var merged []*yaml.Node
	own := map[string]int{}
	for pair := range slices.Chunk(node.Content, 2) {
		key, content := resolve(pair[0]), pair[1]
		if !v.d.spend(key) {
			return
		}
		name := strings.ReplaceAll(strings.ToLower(textfile.Trim(key.Value)), "_", "-")
		switch {
		case name == "<<":
			merged = append(merged, items(resolve(content))...)
		case known[name] == nil:
			v.unknownKey(key, content, name, known)
		case own[name] != 0:
			v.faultAt(key.Line, "%q is already set on line %d", name, own[name])
		case !done[name]:
			own[name], done[name] = key.Line, true
			v.visit(childPath(v.path, name), key.Line, content, known[name])
		}
	}
	for _, source := range merged {
		if source = resolve(source); source.Kind != yaml.MappingNode || depth == maxMergeDepth {
			v.faultAt(node.Line, "<< takes mappings, nested at most %d deep", maxMergeDepth)
		} else if v.d.spend(source) {
			v.pairs(source, known, done, depth+1)
		}
	}
}

func (v value) unknownKey(key, content *yaml.Node, name string, known fields) {
	names := slices.Sorted(maps.Keys(known))
	nearest, edits := textfile.Nearest(name, names)
	holdsSecret := known["secret"] != nil || known["token"] != nil || known["password"] != nil
	switch {
	case holdsSecret && (isEmpty(content) || strings.ContainsAny(name, " :=")):
		// In {secret: a,b} and {secret:a} the stray key is part of the secret.
		v.d.incomplete[v.path] = true
		v.faultAt(key.Line, `a key is unknown or has no value; write ": " after a key, and put quotes around a secret with punctuation`)
	case edits <= max(2, len(nearest)/3):
		v.d.markUnread(childPath(v.path, nearest))
		v.faultAt(key.Line, "unknown key %q; did you mean %q?", key.Value, nearest)
	default:
		v.faultAt(key.Line, "unknown key %q; the nearest is %q, of: %s", key.Value, nearest, strings.Join(names, ", "))
	}
}

// items lets one item stand for a list of one.
func items(node *yaml.Node) []*yaml.Node {
	switch {
	case node.Kind == yaml.SequenceNode:
		return node.Content
	case isEmpty(node):
		return nil
	}
	return []*yaml.Node{node}
}

func section(known fields) setter { return func(v value) { v.mapping(known) } }

func list[T any](to *[]T, item func(*T) setter) setter {
	return func(v value) {
		*to = nil
		for i, node := range items(v.node) {
			if v.d.budget < 0 {
				return
			}
			path := v.path
			if !v.isScalar() {
				path = fmt.Sprintf("%s[%d]", path, i)
			}
			var one T
			v.visit(path, node.Line, node, item(&one))
			*to = append(*to, one)
		}
	}
}

// allowList refuses the empty list, which reads as "none" but would mean "any".
func allowList[T any](to *[]T, item func(*T) setter) setter {
	return func(v value) {
		if len(items(v.node)) == 0 {
			v.failf("is empty; list what is allowed, or remove the key to allow all")
		}
		list(to, item)(v)
	}
}
