package keylock

import (
	"cmp"
	"slices"
)

// The first keys of the advisory locks.
const (
	LevelClass = 0x756e7360 // of the database, a table or a whole chain
	ValueClass = 0x756e7361 // of values
)

// Lock is an advisory lock and its mode. From the top, its bits are the class less
// LevelClass, the second key, and whether it is exclusive. All are taken in that order.
type Lock int64

// Exclusive returns l in that mode.
func (l Lock) Exclusive() Lock { return l | 1 }

// Key returns the second key.
func (l Lock) Key() int32 { return int32(l >> 1) }

// Set is some locks. Normal tidies one that has been appended to.
type Set []Lock

// Has reports whether s holds l, in its mode or a stronger one.
func (s Set) Has(l Lock) bool {
	return slices.ContainsFunc(s, func(held Lock) bool { return held == l || held == l.Exclusive() })
}

// HasAll is Has for each of locks.
func (s Set) HasAll(locks Set) bool {
	return !slices.ContainsFunc(locks, func(l Lock) bool { return !s.Has(l) })
}

// Normal sorts s, and keeps each lock once, in its strongest mode.
func (s Set) Normal() Set {
	slices.SortFunc(s, func(a, b Lock) int { return cmp.Compare(a^1, b^1) })
	return slices.CompactFunc(s, func(a, b Lock) bool { return a>>1 == b>>1 })
}

// node is an FNV-1a hash of the path from the database.
type node struct {
	hash     uint64
	ofValues bool
}

var database = node{hash: 14695981039346656037}

func (n node) withByte(b byte) node {
	n.hash = (n.hash ^ uint64(b)) * 1099511628211
	return n
}

func (n node) withNumber(x uint32) node {
	return n.withByte(byte(x >> 24)).withByte(byte(x >> 16)).withByte(byte(x >> 8)).withByte(byte(x))
}

func (n node) withValue(v string) node {
	n = n.withNumber(uint32(len(v)))
	for i := range len(v) {
		n = n.withByte(v[i])
	}
	n.ofValues = true
	return n
}

func (n node) readLock() Lock  { return n.lock('r') }
func (n node) writeLock() Lock { return n.lock('w') }

func (n node) lock(kind byte) Lock {
	h := n.withByte(kind).hash
	l := Lock(uint32(h^h>>32)) << 1
	if n.ofValues {
		l |= 1 << 33
	}
	return l
}

// Unheld is shared by reads that the server's lock on their table may not span. A write
// that relies on having a table to itself takes it exclusively, with ReadAll.
var Unheld = database.lock('u')

// ReadAll covers any read, and WriteAll any write.
var (
	ReadAll  = database.readLock().Exclusive()
	WriteAll = Set{database.readLock(), database.writeLock().Exclusive()}
)
