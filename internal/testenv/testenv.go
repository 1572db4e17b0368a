// Package testenv lets a test ask for what it needs beyond Go. The test skips
// where that is missing, and fails instead when LISPMS_TEST_STRICT is set, as
// it is in CI.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
)

// Missing skips the test for want of what, or fails it in strict mode.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("LISPMS_TEST_STRICT") != "" {
		t.Fatalf("needs %s, and LISPMS_TEST_STRICT forbids skipping", what)
	}
	t.Skipf("needs %s", what)
}

// Tool returns the path of a program on PATH.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, name+" on PATH")
	}
	return path
}

// Root requires root on Linux.
func Root(t testing.TB) {
	t.Helper()
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		Missing(t, "root on Linux")
	}
}

// Module returns the folder that holds go.mod.
func Module(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
		if dir == filepath.Dir(dir) {
			Missing(t, "the source tree")
		}
		dir = filepath.Dir(dir)
	}
}

// Vectors returns the path of a file of packets from other implementations.
// Their licences differ from ours, so they lie beside the checkout.
func Vectors(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Module(t), "..", "shared", "vectors", name)
	if _, err := os.Stat(path); err != nil {
		Missing(t, "../shared/vectors/"+name)
	}
	return path
}
