//go:build !linux

package netns

import (
	"errors"
	"os"
)

func create() (*os.File, error)           { return nil, errors.ErrUnsupported }
func inside(*os.File, func()) error       { return errors.ErrUnsupported }
func openTunnel(string) (*os.File, error) { return nil, errors.ErrUnsupported }
