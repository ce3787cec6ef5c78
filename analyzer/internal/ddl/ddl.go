// Package ddl says what a utility statement does to the database.
package ddl

import (
	"slices"
	"strings"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/builtins"
)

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

	// Locks marks LOCK TABLE.
	Locks bool
	// LooksUp is set if it looks up names that are in none of the lists, or copies definitions.
	LooksUp bool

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
	// Samples are the tables of an ANALYZE, which runs their index expressions, or those
	// that a temporary table is made like.
	Samples []*pg_query.RangeVar
	// Reevaluates is set when the stored expressions of Writes may run:
	// indexes, checks, defaults and generated columns.
	Reevaluates bool

	// Defines are the functions and types that it makes, changes or drops, as dotted names.
	Defines [][]*pg_query.Node
	// DefinesAny is set when that list is incomplete.
	DefinesAny bool
	// Wide is set when it may change schemas, roles, operators or casts.
	Wide bool
	// NewName is what it renames Writes to, in their own schema.
	NewName string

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
func Classify(statement *pg_query.Node) Effects {
	switch n := statement.GetNode().(type) {
	case *pg_query.Node_CreateStmt:
		return createTable(n.CreateStmt)
	case *pg_query.Node_CreateTableAsStmt:
		e := SelectInto(n.CreateTableAsStmt.GetInto())
		e.Queries = append(e.Queries, n.CreateTableAsStmt.GetQuery())
		return e
	case *pg_query.Node_ViewStmt:
		e := creating(n.ViewStmt.GetView())
		if e.CreatesTemporary {
			e.Queries = append(e.Queries, n.ViewStmt.GetQuery()) // for the definitions that it takes in
		}
		if n.ViewStmt.GetReplace() {
			e.Writes, e.MissingOK = e.Creates, true
		}
		return e
	case *pg_query.Node_CreateSeqStmt:
		return creating(n.CreateSeqStmt.GetSequence())
	case *pg_query.Node_IndexStmt:
		e := altering(n.IndexStmt.GetRelation())
		e.index(n.IndexStmt.GetIndexParams(), n.IndexStmt.GetWhereClause())
		return e
	case *pg_query.Node_AlterTableStmt:
		return alterTable(n.AlterTableStmt)
	case *pg_query.Node_RenameStmt:
		return rename(n.RenameStmt)
	case *pg_query.Node_CreateTrigStmt:
		return altering(n.CreateTrigStmt.GetRelation())
	case *pg_query.Node_RuleStmt:
		return altering(n.RuleStmt.GetRelation())
	case *pg_query.Node_CreatePolicyStmt:
		return altering(n.CreatePolicyStmt.GetTable())
	case *pg_query.Node_AlterPolicyStmt:
		return altering(n.AlterPolicyStmt.GetTable())
	case *pg_query.Node_DropStmt:
		return drop(n.DropStmt)
	case *pg_query.Node_TruncateStmt:
		return truncate(n.TruncateStmt)
	case *pg_query.Node_RefreshMatViewStmt:
		return refresh(n.RefreshMatViewStmt)
	case *pg_query.Node_ClusterStmt:
		return rebuilding(n.ClusterStmt.GetRelation())
	case *pg_query.Node_ReindexStmt:
		return rebuilding(n.ReindexStmt.GetRelation())
	case *pg_query.Node_CreateSchemaStmt:
		return Effects{Everything: len(n.CreateSchemaStmt.GetSchemaElts()) > 0, Wide: true}
	case *pg_query.Node_CreateExtensionStmt:
		return Effects{Everything: !builtins.HarmlessExtension(n.CreateExtensionStmt.GetExtname()), Wide: true, DefinesAny: true}
	case *pg_query.Node_AlterObjectSchemaStmt, *pg_query.Node_AlterOwnerStmt, *pg_query.Node_DefineStmt, *pg_query.Node_CreateCastStmt:
		return Effects{Wide: true, DefinesAny: true}
	case *pg_query.Node_AlterEnumStmt:
		// Renaming a label changes every row that holds it.
		e := defining(n.AlterEnumStmt.GetTypeName())
		e.Everything = n.AlterEnumStmt.GetOldVal() != ""
		return e
	case *pg_query.Node_CreateFunctionStmt:
		return defining(n.CreateFunctionStmt.GetFuncname())
	case *pg_query.Node_AlterFunctionStmt:
		return defining(n.AlterFunctionStmt.GetFunc().GetObjname())
	case *pg_query.Node_CreateEnumStmt:
		return defining(n.CreateEnumStmt.GetTypeName())
	case *pg_query.Node_CreateDomainStmt:
		return defining(n.CreateDomainStmt.GetDomainname())
	case *pg_query.Node_CreateRangeStmt:
		e := defining(n.CreateRangeStmt.GetTypeName())
		e.Wide = true // it comes with a cast
		return e
	case *pg_query.Node_CompositeTypeStmt:
		return creating(n.CompositeTypeStmt.GetTypevar())
	case *pg_query.Node_AlterSeqStmt, *pg_query.Node_CreateStatsStmt, *pg_query.Node_CommentStmt, *pg_query.Node_AlterDefaultPrivilegesStmt:
		return Effects{Change: Schema}
	case *pg_query.Node_GrantStmt:
		return Effects{Wide: n.GrantStmt.GetObjtype() == pg_query.ObjectType_OBJECT_SCHEMA}
	case *pg_query.Node_GrantRoleStmt, *pg_query.Node_CreateRoleStmt, *pg_query.Node_AlterRoleStmt, *pg_query.Node_AlterRoleSetStmt,
		*pg_query.Node_DropRoleStmt:
		return Effects{Wide: true}
	}
	return sessionCommand(statement)
}

// sessionCommand covers the statements that define nothing.
func sessionCommand(statement *pg_query.Node) Effects {
	switch n := statement.GetNode().(type) {
	case *pg_query.Node_ConstraintsSetStmt:
		// The deferred triggers that it fires count with the writes that queued them.
		return Effects{Change: Nothing, LooksUp: len(n.ConstraintsSetStmt.GetConstraints()) > 0}
	case *pg_query.Node_VariableShowStmt, *pg_query.Node_ListenStmt, *pg_query.Node_UnlistenStmt,
		*pg_query.Node_NotifyStmt, *pg_query.Node_CheckPointStmt:
		return Effects{Change: Nothing}
	case *pg_query.Node_LockStmt:
		return Effects{Change: Nothing, Locks: true, LooksUp: true}
	case *pg_query.Node_VacuumStmt:
		if e := (Effects{Change: Nothing}); !n.VacuumStmt.GetIsVacuumcmd() && len(n.VacuumStmt.GetRels()) > 0 {
			for _, table := range n.VacuumStmt.GetRels() {
				e.Samples = append(e.Samples, table.GetVacuumRelation().GetRelation())
			}
			return e
		}
	case *pg_query.Node_DiscardStmt:
		switch n.DiscardStmt.GetTarget() {
		case pg_query.DiscardMode_DISCARD_PLANS, pg_query.DiscardMode_DISCARD_SEQUENCES:
			return Effects{Change: Nothing}
		case pg_query.DiscardMode_DISCARD_TEMP:
			return Effects{Confined: true}
		default:
		}
	case *pg_query.Node_VariableSetStmt:
		if KeepsScope(n.VariableSetStmt.GetName()) {
			return Effects{Change: Nothing}
		}
	}
	return Effects{Everything: true}
}

// KeepsScope reports whether changing a setting leaves alone what names mean, and
// the modes of the transaction. RESET ALL has no name.
func KeepsScope(setting string) bool {
	switch setting = strings.ToLower(setting); setting {
	case "", "search_path", "role", "session_authorization", "client_encoding", "default_transaction_isolation", "session characteristics":
		return false
	}
	return !strings.HasPrefix(setting, "transaction") || setting == "transaction_timeout"
}

// SelectInto returns the effects of the INTO clause of a SELECT.
func SelectInto(into *pg_query.IntoClause) Effects { return creating(into.GetRel()) }

func defining(name []*pg_query.Node) Effects { return Effects{Defines: [][]*pg_query.Node{name}} }

func creating(relation *pg_query.RangeVar) Effects {
	if relation == nil {
		return Effects{Everything: true}
	}
	return Effects{
		Creates:          []*pg_query.RangeVar{relation},
		CreatesTemporary: relation.GetRelpersistence() == "t" || relation.GetSchemaname() == "pg_temp",
		Confined:         true,
	}
}

func altering(relation *pg_query.RangeVar) Effects {
	if relation == nil {
		return Effects{Everything: true}
	}
	return Effects{Writes: []*pg_query.RangeVar{relation}, Confined: true}
}

// rebuilding is the effect of building a relation's storage and indexes anew.
func rebuilding(relation *pg_query.RangeVar) Effects {
	e := altering(relation)
	e.Change, e.Rewrites, e.Reevaluates = Storage, e.Writes, true
	return e
}

func refresh(s *pg_query.RefreshMatViewStmt) Effects {
	e := rebuilding(s.GetRelation())
	e.Refreshes = s.GetRelation()
	if s.GetConcurrent() {
		e.Change, e.Rewrites = Nothing, nil
	}
	return e
}

func truncate(s *pg_query.TruncateStmt) Effects {
	e := Effects{Change: Storage, Truncates: true, Confined: true, Cascades: cascades(s.GetBehavior())}
	for _, relation := range s.GetRelations() {
		e.Writes = append(e.Writes, relation.GetRangeVar())
	}
	e.Rewrites = e.Writes
	return e
}

func cascades(behavior pg_query.DropBehavior) bool {
	return behavior == pg_query.DropBehavior_DROP_CASCADE
}

func rename(s *pg_query.RenameStmt) Effects {
	if s.GetRenameType() == pg_query.ObjectType_OBJECT_ATTRIBUTE {
		return Effects{Everything: true} // of a type, which any table may use
	}
	if s.GetRelation() == nil {
		return Effects{Wide: true, DefinesAny: true}
	}
	e := altering(s.GetRelation())
	e.MissingOK = s.GetMissingOk()
	if s.GetSubname() == "" {
		e.NewName = s.GetNewname()
	}
	return e
}

func drop(s *pg_query.DropStmt) Effects {
	e := Effects{MissingOK: s.GetMissingOk(), Cascades: cascades(s.GetBehavior())}
	e.Confined = !e.Cascades
	ownName := 0 // parts at the end of each name that are not the relation's
	switch s.GetRemoveType() {
	case pg_query.ObjectType_OBJECT_TABLE, pg_query.ObjectType_OBJECT_MATVIEW, pg_query.ObjectType_OBJECT_VIEW,
		pg_query.ObjectType_OBJECT_FOREIGN_TABLE, pg_query.ObjectType_OBJECT_INDEX, pg_query.ObjectType_OBJECT_SEQUENCE:
	case pg_query.ObjectType_OBJECT_TRIGGER, pg_query.ObjectType_OBJECT_RULE, pg_query.ObjectType_OBJECT_POLICY:
		ownName = 1
	case pg_query.ObjectType_OBJECT_FUNCTION, pg_query.ObjectType_OBJECT_PROCEDURE, pg_query.ObjectType_OBJECT_ROUTINE,
		pg_query.ObjectType_OBJECT_AGGREGATE, pg_query.ObjectType_OBJECT_TYPE, pg_query.ObjectType_OBJECT_DOMAIN,
		pg_query.ObjectType_OBJECT_SCHEMA, pg_query.ObjectType_OBJECT_STATISTIC_EXT:
		e = Effects{DefinesAny: e.Cascades, Wide: e.Cascades || s.GetRemoveType() == pg_query.ObjectType_OBJECT_SCHEMA}
		for _, object := range s.GetObjects() {
			if name := slices.Concat(object.GetObjectWithArgs().GetObjname(), object.GetTypeName().GetNames()); len(name) > 0 {
				e.Defines = append(e.Defines, name)
			}
		}
		return e
	default:
		return Effects{Everything: true}
	}
	for _, object := range s.GetObjects() {
		parts := object.GetList().GetItems()
		last := len(parts) - 1 - ownName
		if last < 0 {
			return Effects{Everything: true}
		}
		relation := &pg_query.RangeVar{Relname: parts[last].GetString_().GetSval(), Inh: true, Relpersistence: "p"}
		if last > 0 {
			relation.Schemaname = parts[last-1].GetString_().GetSval()
		}
		e.Writes = append(e.Writes, relation)
	}
	if kind := s.GetRemoveType(); kind == pg_query.ObjectType_OBJECT_TABLE || kind == pg_query.ObjectType_OBJECT_MATVIEW {
		e.Rewrites = e.Writes
	}
	return e
}
