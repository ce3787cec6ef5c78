package catalog

import (
	"slices"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// QualifiedScope resolves the names in text that the server deparsed.
var QualifiedScope = &stmt.Scope{Schemas: []string{"pg_catalog"}, Key: "qualified"}

type qualifiedName struct{ schema, name string }

// objects is the part of a Snapshot that is the same for every role.
type objects struct {
	// Database is the database's name.
	Database string
	// ServerVersion is server_version_num, such as 150004.
	ServerVersion int
	// EventTriggers is set if DDL may fire a trigger.
	EventTriggers bool
	// Incomplete is set if some definition is Unreadable.
	Incomplete bool

	relations       []*Relation
	relationsByOID  map[uint32]*Relation
	relationsByName map[qualifiedName]*Relation
	families        map[conflict.TableID][]*Relation
	functionsByOID  map[uint32]*Function
	functionsByName map[string][]*Function
	builtins        map[string]Builtin
	operators       []*Operator
	operatorsByName map[string][]*Operator
	casts           []*Cast
	typesByOID      map[uint32]*Type
	typesByName     map[qualifiedName]*Type
	typeSchemas     map[string][]string
	extended        []*Type
}

// Relation finds a relation as the server would under scope. schema is "" for
// an unqualified name. The result is nil if the name is unknown or IsTemporary.
func (s *Snapshot) Relation(scope *stmt.Scope, schema, name string) *Relation {
	found, _ := resolve(s.relationsByName, scope, schema, name)
	return found
}

// IsTemporary reports whether a relation's name means one of the session's
// temporary objects. If so, scope.Temporary says whether it is a plain table.
func (s *Snapshot) IsTemporary(scope *stmt.Scope, schema, name string) bool {
	_, temporary := resolve(s.relationsByName, scope, schema, name)
	return temporary
}

func resolve[T any](byName map[qualifiedName]*T, scope *stmt.Scope, schema, name string) (found *T, temporary bool) {
	_, hasTemporary := scope.Temporary[name]
	if schema != "" {
		return byName[qualifiedName{schema, name}], hasTemporary && schema == temporarySchema
	}
	// The temporary schema comes first unless the path gives it a place.
	if hasTemporary && !slices.Contains(scope.Schemas, temporarySchema) {
		return nil, true
	}
	for _, schema := range scope.Schemas {
		if hasTemporary && schema == temporarySchema {
			return nil, true
		}
		if found := byName[qualifiedName{schema, name}]; found != nil {
			return found, false
		}
	}
	return nil, false
}

// temporarySchema stands for the session's own temporary schema, in SQL and in
// a Scope.
const temporarySchema = "pg_temp"

// RelationByOID returns the relation with that OID, or nil.
func (s *Snapshot) RelationByOID(oid uint32) *Relation { return s.relationsByOID[oid] }

// Relations returns every relation, in the order of their OIDs.
func (s *Snapshot) Relations() []*Relation { return s.relations }

// Table returns the relation that gives a family its ID, or nil.
func (s *Snapshot) Table(id conflict.TableID) *Relation {
	if r := s.relationsByOID[uint32(id)]; r != nil && r.Table == id {
		return r
	}
	return nil
}

// Family returns the relations that share id, in the order of their OIDs.
func (s *Snapshot) Family(id conflict.TableID) []*Relation { return s.families[id] }

// Privileges returns what the snapshot's role may do with r.
func (s *Snapshot) Privileges(r *Relation) Privileges { return s.privileges[r.OID] }

// CanSelect reports whether the role may read the named column.
func (p Privileges) CanSelect(column string) bool {
	return p.Select || slices.Contains(p.SelectColumns, column)
}

// Function returns a user function or a built-in trigger function, or nil.
func (s *Snapshot) Function(oid uint32) *Function { return s.functionsByOID[oid] }

// Functions returns every overload of a user function that the name may mean
// under scope. A Builtin may have the name too.
func (s *Snapshot) Functions(scope *stmt.Scope, schema, name string) []*Function {
	var visible []*Function
	for _, f := range s.functionsByName[name] {
		if inScope(scope, schema, f.Schema) {
			visible = append(visible, f)
		}
	}
	return visible
}

// FunctionsNamed returns the user functions with that name in any schema.
func (s *Snapshot) FunctionsNamed(name string) []*Function { return s.functionsByName[name] }

// Builtin describes PostgreSQL's own functions of that name in pg_catalog.
func (s *Snapshot) Builtin(name string) (Builtin, bool) {
	b, ok := s.builtins[name]
	return b, ok
}

// Operators returns every user operator that the name may mean under scope.
func (s *Snapshot) Operators(scope *stmt.Scope, schema, name string) []*Operator {
	var visible []*Operator
	for _, o := range s.operatorsByName[name] {
		if inScope(scope, schema, o.Schema) {
			visible = append(visible, o)
		}
	}
	return visible
}

// AllOperators returns every user operator.
func (s *Snapshot) AllOperators() []*Operator { return s.operators }

func inScope(scope *stmt.Scope, written, actual string) bool {
	if written != "" {
		return written == actual
	}
	return actual == "pg_catalog" || slices.Contains(scope.Schemas, actual)
}

// Casts returns every user cast.
func (s *Snapshot) Casts() []*Cast { return s.casts }

// Type returns the type with that OID, or nil.
func (s *Snapshot) Type(oid uint32) *Type { return s.typesByOID[oid] }

// TypeNamed finds a type by its name in pg_type ("int4", not "integer"). The
// result is nil if the name is unknown or means a temporary type.
func (s *Snapshot) TypeNamed(scope *stmt.Scope, schema, name string) *Type {
	found, _ := resolve(s.typesByName, scope, schema, name)
	return found
}

// TypeSchemas returns the schemas that have a type of that name. Every table and
// view has one.
func (s *Snapshot) TypeSchemas(name string) []string { return s.typeSchemas[name] }

// ExtendedBuiltins returns the built-in types that users have given Functions.
func (s *Snapshot) ExtendedBuiltins() []*Type { return s.extended }

// Column returns the column with that name, or nil.
func (r *Relation) Column(name string) *Column { return r.columnsByName[name] }

// ColumnByNumber returns the column with that number, or nil.
func (r *Relation) ColumnByNumber(n conflict.Column) *Column {
	for _, c := range r.Columns {
		if c.Number == n {
			return c
		}
	}
	return nil
}

// Descendants returns r's partitions or children at every depth, each once.
func (r *Relation) Descendants() []*Relation {
	return reachable(r, func(r *Relation) []*Relation { return r.Children })
}

// Ancestors returns r's parents at every depth, each once.
func (r *Relation) Ancestors() []*Relation {
	return reachable(r, func(r *Relation) []*Relation { return r.Parents })
}

// reachable returns what next leads to from start, without start itself.
func reachable(start *Relation, next func(*Relation) []*Relation) []*Relation {
	if len(next(start)) == 0 {
		return nil
	}
	found := []*Relation{start}
	seen := map[*Relation]bool{start: true}
	for i := 0; i < len(found); i++ {
		for _, r := range next(found[i]) {
			if !seen[r] {
				seen[r] = true
				found = append(found, r)
			}
		}
	}
	return found[1:]
}
