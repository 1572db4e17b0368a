// Package integration holds the tests that drive the lispms binary over real
// sockets, on loopback or in network namespaces of their own.
package integration
