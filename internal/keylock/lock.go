package keylock

import (
	"cmp"
	"slices"

	"github.com/unskew/unskew/conflict"
)

// Class is the first key of the advisory locks.
const Class = 0x756e7360

// Lock is an advisory lock and its mode: the second key, and then a bit that is set if it is
// exclusive. All are taken in that order.
type Lock uint32

// Exclusive returns l in that mode.
func (l Lock) Exclusive() Lock { return l | 1 }

// Signed returns the second key, negated if l is shared.
func (l Lock) Signed() int32 {
	if l&1 == 0 {
		return -int32(l >> 1)
	}
	return int32(l >> 1)
}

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
	hash uint64
	// depth is 0 for the database, 1 for a table, and one more for each value.
	depth uint8
	// null is set if one of those is NULL.
	null bool
}

var database = node{hash: 14695981039346656037}

func tableNode(id conflict.TableID) node {
	n := database.withNumber(uint32(id))
	n.depth = 1
	return n
}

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
	n.depth, n.null = n.depth+1, n.null || v == string(conflict.Null)
	return n
}

func (n node) readLock() Lock  { return n.withByte('r').lock(0) }
func (n node) writeLock() Lock { return n.withByte('w').lock(1) }

// columnLock takes the number of a member of conflict.Columns.
func (n node) columnLock(member int) Lock {
	if n = n.withByte('c').withByte(byte(member)); member == 0 {
		return n.lock(1)
	}
	return n.lock(0)
}

// lock orders the locks from the rows up, and at each node puts last those that reads share. A
// read that waits then holds nothing that the commit which it waits for could need.
func (n node) lock(last uint32) Lock {
	const hashBits = 27
	rank := uint32(7-n.depth)<<1 | last
	return Lock(rank<<hashBits|uint32(n.hash^n.hash>>32)%(1<<hashBits)) << 1
}

// Unheld is shared by reads that the server's lock on their table may not span. A write
// that relies on having a table to itself takes it exclusively, with ReadAll.
var Unheld = database.withByte('u').lock(1)

// ReadAll covers any read, and WriteAll any write.
var (
	ReadAll  = database.readLock().Exclusive()
	WriteAll = Set{database.readLock(), database.writeLock().Exclusive()}
)
