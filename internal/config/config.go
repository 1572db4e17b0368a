// Package config reads the server's YAML file, which docs/configuration.md
// describes. It knows spelling and types; the rules are server.Config.Validate's,
// and it gives their faults a line.
package config

import (
	"errors"
	"path/filepath"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/server"
)

const maxFileSize = 8 << 20

// Load returns the valid configuration of a file, with absolute paths and with
// its secrets read. The error has a line for each fault, and holds no secret.
func Load(path string) (server.Config, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return server.Config{}, err
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return server.Config{}, err
	}
	return parse(text, newDecoder(path, dir))
}

func parse(text string, d *decoder) (server.Config, error) {
	c := server.DefaultConfig()
	if root := parseYAML(text, &d.faults); root != nil {
		decodeConfig(value{d: d, node: root}, &c)
		if d.budget >= 0 {
			d.addInvalid(c.Validate())
		}
	}
	if err := d.faults.Err(); err != nil {
		return server.Config{}, err
	}
	return c, nil
}

// addInvalid reports the faults of Validate, except those that only follow from
// a value that could not be read.
func (d *decoder) addInvalid(err error) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, one := range joined.Unwrap() {
			d.addInvalid(one)
		}
		return
	}
	fault, ok := errors.AsType[*server.ConfigError](err)
	if !ok || d.incomplete[fault.Path] {
		return
	}
	line := 0
	for path := fault.Path; path != ""; path = parentPath(path) {
		if d.unread[path] {
			return
		}
		if line == 0 {
			line = d.lines[path]
		}
	}
	d.faults.Addf(line, "%v", fault)
}
