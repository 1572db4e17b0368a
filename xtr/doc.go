// Package xtr is the control plane of a LISP tunnel router, for Go programs. An
// [ETR] keeps a database of EIDs registered with Map-Servers, over a reliable
// session where a server offers one and over UDP otherwise. The rest of the
// package resolves EIDs and subscribes to their changes.
package xtr
