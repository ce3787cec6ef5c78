package guard

import (
	"encoding/binary"
	"slices"

	"github.com/unskew/unskew/conflict"
)

// version names all that processes must agree on: the tables, the ranges below,
// the hash, and the encoding of values and column numbers.
const version = 1

// Stripes is how many writers can hold the guard for everything at once.
const Stripes = 128

// zone is a range of guard rows: some guards of equal width.
type zone struct{ first, guards, stripes int32 }

var (
	everythingZone = zone{0, 1, Stripes}
	tableZone      = everythingZone.then(64, Stripes)
	wideZone       = tableZone.then(128, 8)
	sharedZone     = wideZone.then(2048, 8)
	// Writers of one unique value conflict anyway, so they need no stripes.
	uniqueZone = sharedZone.then(16384, 1)
	rowCount   = uniqueZone.end()
)

func (z zone) end() int32                      { return z.first + z.guards*z.stripes }
func (z zone) then(guards, stripes int32) zone { return zone{z.end(), guards, stripes} }

func (z zone) guard(n uint64) guard {
	return guard{z.first + int32(n%uint64(z.guards))*z.stripes, z.stripes}
}

// guard is the rows that stand for one thing.
type guard struct{ first, stripes int32 }

var everything = everythingZone.guard(0)

func (g guard) stripe(slot int) int32 { return g.first + int32(slot)%g.stripes }

func (g guard) appendStripes(ids []int32) []int32 {
	for i := range g.stripes {
		ids = append(ids, g.first+i)
	}
	return ids
}

// Key is some columns of a table, by whose values reads are guarded.
type Key struct {
	ID      int32             `json:"id"`
	Table   conflict.TableID  `json:"table_id"`
	Columns []conflict.Column `json:"columns"`
	// Watched holds the columns that its readers use, as conflict.Columns. A write
	// to none of them leaves the key's guards alone.
	Watched int64 `json:"watched"`
	Unique  bool  `json:"is_unique"`
}

func (k Key) watches(columns conflict.Columns) bool { return columns&^conflict.Columns(k.Watched) == 0 }

func (k Key) sameAs(other Key) bool {
	return k.Table == other.Table && slices.Equal(k.Columns, other.Columns)
}

// wide is the guard for writes whose values of the key are not known.
func (k Key) wide() guard { return wideZone.guard(uint64(k.ID)) }

// guardOf returns the guard for one value of the key.
func (k Key) guardOf(values tuple) guard {
	switch {
	case len(k.Columns) == 0:
		return tableZone.guard(uint64(k.ID))
	case k.Unique:
		return uniqueZone.guard(hash(k.ID, values))
	}
	return sharedZone.guard(hash(k.ID, values))
}

// hash is FNV-1a, with its high bits folded into the low ones.
func hash(id int32, values tuple) uint64 {
	var scratch [64]byte
	encoded := binary.BigEndian.AppendUint32(scratch[:0], uint32(id))
	for _, v := range values {
		encoded = append(binary.BigEndian.AppendUint32(encoded, uint32(len(v))), v...)
	}
	h := uint64(14695981039346656037)
	for _, b := range encoded {
		h = (h ^ uint64(b)) * 1099511628211
	}
	return h ^ h>>32
}

// maxKeys bounds what a write to one table can cost.
const maxKeys = 16

// Layout is the armed keys of one epoch. It is immutable.
type Layout struct {
	epoch int64
	keys  map[conflict.TableID][]Key
}

func newLayout(epoch int64, keys []Key) *Layout {
	l := &Layout{epoch: epoch, keys: map[conflict.TableID][]Key{}}
	for _, key := range keys {
		l.keys[key.Table] = append(l.keys[key.Table], key)
	}
	return l
}

// Epoch returns the layout's epoch.
func (l *Layout) Epoch() int64 { return l.epoch }

// find returns the armed key with the same columns as wanted.
func (l *Layout) find(wanted Key) (Key, bool) {
	keys := l.keys[wanted.Table]
	if i := slices.IndexFunc(keys, wanted.sameAs); i >= 0 {
		return keys[i], true
	}
	return Key{}, false
}

func (l *Layout) serves(wanted Key) bool {
	key, ok := l.find(wanted)
	return ok && key.watches(conflict.Columns(wanted.Watched))
}
