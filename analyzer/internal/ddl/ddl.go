// Package ddl says what a utility statement does to the database.
package ddl

import pg_query "github.com/pganalyze/pg_query_go/v5"

// Change is the lasting effect of a statement on the catalog.
type Change uint8

const (
	// Schema may change definitions.
	Schema Change = iota
	// Storage replaces the storage of Effects.Rewrites and changes no definition.
	Storage
	// Nothing leaves the catalog as it is.
	Nothing
)

// Effects is what one utility statement does. Relations count as a whole: every
// row and column, with their partitions and children. A name may also be that
// of an index, which stands for its table, or of a view or sequence.
type Effects struct {
	// Everything is set when the statement may read and write any table and run
	// any code. The lists are then incomplete.
	Everything bool
	Change     Change

	// Reads are existing relations whose rows it may read, past its snapshot too.
	Reads []*pg_query.RangeVar
	// Writes are existing relations that it reads, and whose rows or whose meaning
	// to other statements it may change.
	Writes []*pg_query.RangeVar
	// Rewrites are those of Writes whose storage may be replaced or dropped.
	Rewrites []*pg_query.RangeVar
	// MissingOK is set when a listed relation need not exist (IF EXISTS).
	MissingOK bool
	// Cascades is set when it also writes what depends on Writes: for Truncates the
	// tables that refer to them, otherwise any dependent object.
	Cascades bool
	// Truncates marks TRUNCATE, which fires the truncate triggers of Writes.
	Truncates bool
	// Refreshes is a materialized view, also in Writes, whose stored query runs.
	Refreshes *pg_query.RangeVar
	// Reevaluates is set when the stored expressions of Reads and Writes may run:
	// indexes, checks, defaults and generated columns.
	Reevaluates bool

	// Queries are the statements that it runs: a SelectStmt or an ExecuteStmt.
	Queries []*pg_query.Node
	// Expressions are evaluated on the rows of the relations in Writes. A type
	// whose casts and domain checks may run appears as a TypeCast of NULL.
	Expressions []*pg_query.Node

	// Creates are the relations that it makes, which the catalog does not hold yet.
	Creates []*pg_query.RangeVar
	// CreatesTemporary is set when Creates is not empty and all of it is declared
	// temporary. An unqualified name is temporary too if pg_temp leads the search path.
	CreatesTemporary bool
	// Confined is set when it changes no object but Creates, Writes and what belongs
	// to them. If all of those are temporary, it changes the session's scope and
	// not the shared schema.
	Confined bool
}

// Classify returns the effects of a statement. The caller handles SELECT (but
// for its INTO clause: see SelectInto), INSERT, UPDATE, DELETE, MERGE, COPY,
// EXPLAIN, CALL, DO, cursors and prepared statements. Those, like any statement
// that is not known here, give Everything.
func Classify(statement *pg_query.Node) Effects { return Effects{Everything: true} }

// SelectInto returns the effects of the INTO clause of a SELECT.
func SelectInto(into *pg_query.IntoClause) Effects { return Effects{Everything: true} }
