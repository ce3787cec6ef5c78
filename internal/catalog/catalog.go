// Package catalog reads what the analyzer needs from PostgreSQL's system
// catalogs. A [Cache] loads each name, table, function and type when a statement
// first uses it, so its cost follows use and not the size of the schema.
//
// All SQL text that the server deparsed (expressions, views,
// rules, SQL-standard bodies) names every object outside pg_catalog with its
// schema: resolve it under QualifiedScope. Function.Source is the exception.
// Any such text may be Unreadable.
package catalog

import "github.com/unskew/unskew/conflict"

// firstUserOID is the lowest OID of an object that initdb did not create.
const firstUserOID = 16384

// IsBuiltin reports whether the object with this OID is part of PostgreSQL.
func IsBuiltin(oid uint32) bool { return oid < firstUserOID }

// RelationKind is pg_class.relkind.
type RelationKind string

// The kinds of Relation that are told apart. Indexes and composite types are not relations here.
const (
	Table            RelationKind = "r"
	PartitionedTable RelationKind = "p"
	View             RelationKind = "v"
	ForeignTable     RelationKind = "f"
	Sequence         RelationKind = "S"
)

// Relation is a table, view or sequence. Its triggers, indexes, checks and so
// on are its own: a write through a parent also meets those of Descendants.
type Relation struct {
	OID          uint32
	Schema, Name string
	SchemaOID    uint32
	Kind         RelationKind
	// System marks PostgreSQL's own relations. Only their names, kinds and
	// columns are loaded.
	System bool
	Owner  uint32
	// RowType is the OID of the relation's composite type.
	RowType uint32

	// Table is shared by all relations connected by partitioning or
	// inheritance. It is the lowest OID among those that have no parent.
	Table             conflict.TableID
	Parents, Children []*Relation
	IsPartition       bool
	// PartitionKey is set for a PartitionedTable.
	PartitionKey []KeyPart

	// Columns are in the order of SELECT *, without dropped and system columns.
	Columns []*Column

	// Definition is the SELECT of a view or materialized view, with no semicolon.
	Definition string

	// Rules leaves out the rule that defines a view.
	Rules []*Rule
	// Triggers leaves out those that implement foreign keys and deferred
	// unique constraints. It is in firing order.
	Triggers []*Trigger
	Indexes  []*Index
	Checks   []*Check
	// ForeignKeys are those whose From is this relation, ReferencedBy those
	// whose To is. Partitions have copies of their parents' keys.
	ForeignKeys, ReferencedBy []*ForeignKey

	// RowSecurity is set when Policies are enabled.
	RowSecurity bool
	Policies    []*Policy

	// FileNode changes when the relation is truncated or rewritten.
	FileNode uint32

	columnsByName map[string]*Column
}

// Column is a column of a relation.
type Column struct {
	Name string
	// Number is the same for this name in all relations that share a
	// conflict.TableID. It is not always the column's attnum.
	Number conflict.Column
	// Attnum is pg_attribute.attnum.
	Attnum int16

	// Type and Typmod are those of the base type, below any domains.
	Type   uint32
	Typmod int32
	// DeclaredType is the type as declared, which may be a domain.
	DeclaredType uint32
	Collation    Collation
	// NotNull is set only if no row of this relation can hold NULL.
	NotNull bool

	// Default is the column's default expression, or else its domain's, or "".
	Default string
	// Identity is "a" for GENERATED ALWAYS AS IDENTITY, "d" for BY DEFAULT, or "".
	Identity string
	// Cycles marks an identity column whose sequence starts again when it runs out.
	Cycles bool
	// Generated is the expression of a generated column, or "".
	Generated string
	// Virtual marks a generated column that is computed when it is read.
	Virtual bool
	// Retyped is set if the transaction has changed its type or collation, so that its
	// values cannot be compared with those in other transactions' footprints.
	Retyped bool

	// CollationOID is 0 for a type without collations.
	CollationOID uint32
}

// Collation says how strings compare. Both flags are set for a column whose
// type has no collation.
type Collation struct {
	// Deterministic is set when only strings with the same bytes are equal.
	Deterministic bool
	// ByteOrder is set when strings are certain to sort as their bytes do.
	ByteOrder bool
}

// KeyPart is one element of an index or partition key.
type KeyPart struct {
	// Column is the column's name, or "" if the part is an Expression.
	Column     string
	Expression string
	// CustomOpClass marks an operator class that is not a built-in default, and
	// CustomCollation a collation that is not the column's. With either, the
	// key may not compare as the column does.
	CustomOpClass, CustomCollation bool
	// Operator is the OID of an exclusion constraint's operator, or 0, and
	// OperatorName its name without a schema.
	Operator     uint32
	OperatorName string
	// Functions are the user functions of the part's operator family.
	Functions []uint32
}

// Index is an index, including one that is still being built.
type Index struct {
	OID  uint32
	Name string
	// Constraint names the constraint that the index enforces, if any.
	Constraint string
	// Method is the access method, such as "btree".
	Method string
	// Keys leaves out INCLUDE columns.
	Keys                       []KeyPart
	Unique, Primary, Exclusion bool
	// Predicate is the WHERE of a partial index, or "".
	Predicate        string
	NullsNotDistinct bool
	Deferrable       bool
	// Valid is unset while existing rows may violate the index. It may reject
	// new ones all the same.
	Valid bool
}

// Check is a CHECK constraint.
type Check struct {
	Name, Expression string
}

// Action is what a foreign key does when a referenced row changes.
type Action string

// The actions of a ForeignKey.
const (
	NoAction   Action = "a"
	Restrict   Action = "r"
	Cascade    Action = "c"
	SetNull    Action = "n"
	SetDefault Action = "d"
)

// ForeignKey says that FromColumns of From refer to ToColumns of To. A Relation
// holds only its own side of a key, and Snapshot.Join finds the other.
type ForeignKey struct {
	OID                    uint32
	From, To               *Relation
	FromColumns, ToColumns []*Column
	// OnDelete may, for SetNull and SetDefault, set only some of FromColumns.
	OnUpdate, OnDelete Action
	// CustomEquality marks a key that matches by anything but built-in "="
	// operators, such as one with a PERIOD.
	CustomEquality bool
	// NotValid is set if existing rows may violate it.
	NotValid   bool
	Deferrable bool
	// Inherited marks a copy that the server made for a partition.
	Inherited bool

	from, to               uint32
	fromAttnums, toAttnums []uint32
}

// Events is a set of commands.
type Events uint8

// The members of Events.
const (
	OnInsert Events = 1 << iota
	OnUpdate
	OnDelete
	OnTruncate
	OnSelect
)

// Has reports whether e has any of the given events.
func (e Events) Has(some Events) bool { return e&some != 0 }

// Timing says when a trigger fires.
type Timing string

// The timings of a Trigger.
const (
	Before    Timing = "before"
	After     Timing = "after"
	InsteadOf Timing = "instead of"
)

// Trigger is a trigger on a table or view.
type Trigger struct {
	Name       string
	Function   uint32
	Events     Events
	Timing     Timing
	ForEachRow bool
	// Arguments are TG_ARGV, in the server's encoding.
	Arguments []string
	// UpdateOf names the columns of UPDATE OF. Empty means any.
	UpdateOf []string
	// When is the condition, over OLD and NEW, or "".
	When string
	// OldTable and NewTable name the transition tables, if any.
	OldTable, NewTable string
	Deferrable         bool
	// Enabled is set if the trigger fires under some session_replication_role.
	Enabled bool
}

// Rule is a rewrite rule.
type Rule struct {
	Name    string
	Events  Events
	Instead bool
	// Enabled is set if the rule applies under some session_replication_role.
	Enabled bool
	// Definition is the CREATE RULE statement.
	Definition string
}

// Policy is a row security policy.
type Policy struct {
	Name   string
	Events Events
	// Roles holds 0 for PUBLIC.
	Roles       []uint32
	Restrictive bool
	// Using and WithCheck are expressions, or "".
	Using, WithCheck string
}

// Privileges is what a role may do with one relation.
type Privileges struct {
	// Usage is set if the role may name objects in the relation's schema.
	Usage bool
	// Select is set if it may read every column. Otherwise it may read
	// SelectColumns.
	Select        bool
	SelectColumns []string
	// Update is set if it may update some column, which row locks require.
	Update bool
	// RowSecurity is set if the relation's policies apply to the role.
	RowSecurity bool
}

// Volatility is pg_proc.provolatile.
type Volatility string

// The volatilities, which sort from the least to the most volatile.
const (
	Immutable Volatility = "i"
	Stable    Volatility = "s"
	Volatile  Volatility = "v"
)

// FunctionKind is pg_proc.prokind.
type FunctionKind string

// Aggregate is the one kind of Function that is told apart.
const Aggregate FunctionKind = "a"

// ArgumentMode is an element of pg_proc.proargmodes.
type ArgumentMode string

// The modes of an Argument that are told apart.
const (
	In          ArgumentMode = "i"
	Out         ArgumentMode = "o"
	Variadic    ArgumentMode = "v"
	TableColumn ArgumentMode = "t"
)

// Argument is a parameter of a function.
type Argument struct {
	// Name and Default may be "".
	Name    string
	Type    uint32
	Mode    ArgumentMode
	Default string
}

// Function is a function, procedure or aggregate.
type Function struct {
	OID          uint32
	Schema, Name string
	Kind         FunctionKind
	// Language is "sql", "plpgsql", "c", "internal" or another's name.
	Language string
	// Source is the body as its author wrote it, whose names resolve under
	// SearchPath or else the caller's path. For "c" and "internal" it is a symbol.
	Source string
	// Body is a SQL-standard body, "BEGIN ATOMIC ... END" or "RETURN ...", or "".
	Body string
	// Arguments includes those that only give results.
	Arguments  []Argument
	ReturnType uint32
	Volatility Volatility
	// SecurityDefiner marks a function that runs as its owner.
	SecurityDefiner bool
	// Settings are the function's SET clauses, each as name=value.
	Settings []string
	// SetsSearchPath is set if one of them is search_path. SearchPath is then
	// its schemas as written: "$user" and "pg_temp" stand unexpanded, and the
	// implicit schemas are not added.
	SetsSearchPath bool
	SearchPath     []string
	// Extension names the extension that owns the function, or is "".
	Extension string
	// Support holds an aggregate's transition, final and other functions.
	Support []uint32
}

// Builtin sums up the built-in functions that share a name.
type Builtin struct {
	// Volatility is that of the most volatile.
	Volatility Volatility
	// Aggregate is set if any of them is one.
	Aggregate bool
}

// Operator is a user-defined operator.
type Operator struct {
	OID          uint32
	Schema, Name string
	// Left is 0 for a prefix operator.
	Left, Right uint32
	Function    uint32
	// Rewrites are its negator and commutator, which the server may use in its place, or 0.
	Rewrites  [2]uint32
	Extension string
}

// CastContext is pg_cast.castcontext.
type CastContext string

// The contexts in which a Cast applies.
const (
	Explicit   CastContext = "e"
	Assignment CastContext = "a"
	Implicit   CastContext = "i"
)

// Cast is a user-defined cast.
type Cast struct {
	Source, Target uint32
	// Function is 0 for a cast that is binary or goes through text.
	Function  uint32
	Context   CastContext
	Extension string
}

// TypeKind is pg_type.typtype, with a kind of its own for arrays.
type TypeKind string

// The kinds of Type that are told apart.
const (
	Array     TypeKind = "A"
	Composite TypeKind = "c"
	Domain    TypeKind = "d"
	Enum      TypeKind = "e"
	Pseudo    TypeKind = "p"
)

// Type is a data type, built in or not.
type Type struct {
	OID          uint32
	Schema, Name string
	Kind         TypeKind
	// Element is an array's element, a domain's base type, a range's subtype or
	// a multirange's range. It is 0 for a built-in range.
	Element uint32
	// ArrayType is the type of arrays of this type, or 0.
	ArrayType uint32
	// Checks, over VALUE, belong to a domain, without those of the domains below it.
	Checks []string
	// Labels are an enum's, in order.
	Labels []string
	// Fields are the types of a user composite's fields, or of a table's columns.
	Fields []uint32
	// Functions are the user functions that the server calls for the type's
	// values unasked: input, output, comparison, hashing and range support.
	Functions []uint32
	Extension string
}
