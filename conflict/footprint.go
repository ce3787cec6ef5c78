package conflict

// TableID identifies a table. Partitions and inheritance children share the
// ID of their root, so that they meet their parents.
type TableID uint32

// AllTables stands for every table. It is the zero value, so that an access
// left unfilled is too wide rather than too narrow.
const AllTables TableID = 0

// Column numbers a table's columns from 1, the same way in all its partitions.
type Column uint16

// Columns is a set of columns. The zero value means all of them.
type Columns uint64

const (
	// Existence is the column that every read uses and INSERT and DELETE write.
	Existence Columns = 1
	// AllColumns is every column, Existence included.
	AllColumns Columns = 1<<64 - 1
)

// Set returns the set that holds c. Past 63 columns several share one member,
// which can only widen a footprint.
func (c Column) Set() Columns { return 2 << ((c - 1) % 63) }

// Value is a column value, encoded so that two values are equal on the server
// exactly when their bytes are equal. It is Null, or Least followed by bytes.
// Only columns whose encoding also keeps the server's order are given spans
// wider than a point.
type Value string

const (
	// Null is SQL's NULL. It sorts before every other value.
	Null Value = "\x00"
	// Least is the prefix of, and a lower bound for, every non-null value.
	Least Value = "\x01"
	// Beyond sorts after every value.
	Beyond Value = "\x02"
)

// Span is the values from Lo to Hi, both included unless marked open.
type Span struct {
	Lo, Hi         Value
	LoOpen, HiOpen bool
}

// Point returns the span that holds only v.
func Point(v Value) Span { return Span{Lo: v, Hi: v} }

// IsPoint reports whether s holds exactly one value.
func (s Span) IsPoint() bool { return s.Lo == s.Hi && !s.LoOpen && !s.HiOpen }

// Bound confines a column to a union of spans, sorted and disjoint.
type Bound struct {
	Column Column
	Spans  []Span
}

// Box is the rows that satisfy all its bounds, which are sorted by column, one
// for a column at most. A box without bounds is the whole table.
type Box []Bound

// Region is a union of boxes. A region without boxes is the whole table: an
// access that can touch no row is left out of its footprint instead.
type Region []Box

// Access is some columns of some rows of one table.
type Access struct {
	Table   TableID
	Columns Columns
	Region  Region
	// Statement is the SQL that made the access, without its values. It only
	// serves explanations.
	Statement string
	// Locked are the columns, none if it is zero, that a read or a probe depends on only
	// in rows which the transaction keeps locked until it ends.
	Locked Columns
	Manner Manner
}

// Manner says more of an access. The zero value claims nothing.
type Manner uint8

const (
	// Inserts is a write that only adds rows.
	Inserts Manner = iota + 1
	// Deletes is a write that only removes them.
	Deletes
	// Seals is a read that has found and locked every row that its region can hold.
	Seals
)

// Footprint is all that a statement or a transaction may have touched. The
// regions in it are shared and must not be changed.
type Footprint struct {
	Reads []Access
	// Writes cover the rows both before and after the change.
	Writes []Access
	// Probes are reads that see past the snapshot, as constraint checks do.
	Probes []Access
}

// Add appends other's accesses to f.
func (f *Footprint) Add(other Footprint) {
	f.Reads = append(f.Reads, other.Reads...)
	f.Writes = append(f.Writes, other.Writes...)
	f.Probes = append(f.Probes, other.Probes...)
}
