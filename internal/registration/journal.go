package registration

import "github.com/lispms/lispms/wire"

// Kind is what happened to a registration.
type Kind uint8

const (
	Registered Kind = iota // the first registration of a prefix
	Moved                  // another ETR, with other locators, took the prefix
	Updated                // any other new registration or change
	Repeated               // only its rank or bookkeeping changed
	Withdrawn
	Expired
	Revoked // by a reload, a Rejection or an operator
	// Kinds is one more than the last Kind.
	Kinds
)

func (k Kind) String() string {
	return [Kinds]string{"registered", "moved", "updated", "repeated", "withdrawn", "expired", "revoked"}[k]
}

// Stamp orders registrations. It is a hybrid clock: Unix nanoseconds, pushed on
// where needed to exceed every stamp that the table has seen.
type Stamp int64

// Change is one ETR's registration of one prefix coming, changing or going.
type Change struct {
	Time  int64 // Unix nanoseconds
	Stamp Stamp // the registration's
	ETR   *ETR
	Claim *Claim // nil if the registration is gone
	// Before and After are the prefix's mapping, nil for none. From and To are
	// the registrants that gave them.
	Before, After *Claim
	From, To      *ETR
	EID           wire.EID
	Kind          Kind
	Remapped      bool // an ITR could tell After from Before
	Conflict      bool // ETR and From keep taking the prefix from each other
	Remote        bool // the registration belongs to another cluster node
	Ceded         bool // and was this node's until now
}

// Journal is a ring of the latest changes, numbered from 0. Each reader keeps
// its own cursor, and one that has fallen behind Oldest must read the table.
type Journal struct {
	ring []Change // fills its capacity, and then wraps
	head uint64
}

// Head returns the number that the next change will get.
func (j *Journal) Head() uint64 { return j.head }

// Oldest returns the number of the first change still held.
func (j *Journal) Oldest() uint64 { return j.head - uint64(len(j.ring)) }

// At returns a change from Oldest up to Head. It is valid until the table changes.
func (j *Journal) At(seq uint64) *Change { return &j.ring[seq%uint64(cap(j.ring))] }

func (j *Journal) add() *Change {
	if len(j.ring) < cap(j.ring) {
		j.ring = append(j.ring, Change{})
	}
	j.head++
	return j.At(j.head - 1)
}
