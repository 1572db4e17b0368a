package xtr

import "github.com/lispms/lispms/wire"

// Mapping is what a Map-Server says of an EID prefix. One without locators is
// negative, and its Action says what to do with packets for the prefix.
type Mapping struct {
	EID wire.EID `json:"eid"`
	// TTL is in minutes, as on the wire.
	TTL uint32 `json:"ttl"`
	// Action is the name of a [wire.Action], such as "natively-forward".
	Action   string    `json:"action"`
	Locators []Locator `json:"locators"`
}

// Locator is one way to reach an EID. The lowest priority wins, and 255 means
// that the locator must not be used.
type Locator struct {
	// Address is an IP address, or the readable form of an LCAF such as a path.
	Address   string `json:"address"`
	Priority  uint8  `json:"priority"`
	Weight    uint8  `json:"weight"`
	Reachable bool   `json:"reachable"`
}

// mappingOf copies a record out of its message.
func mappingOf(record *wire.Record) Mapping {
	m := Mapping{EID: record.EID, TTL: record.TTL, Action: record.Action.String(), Locators: []Locator{}}
	for l := range record.Locators.All() {
		m.Locators = append(m.Locators, Locator{l.Addr.String(), l.Priority, l.Weight, l.Reachable})
	}
	return m
}
