package catalog

import (
	"slices"
	"unicode/utf8"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// QualifiedScope resolves the names in text that the server deparsed.
var QualifiedScope = &stmt.Scope{Schemas: []string{"pg_catalog"}, Key: "qualified"}

// TemporarySchema stands for the session's own temporary schema, in SQL and in
// a Scope.
const TemporarySchema = "pg_temp"

var noServer = new(server)

func (s *Snapshot) server() *server {
	if s.cache.server.Load() == nil && !s.Ready() {
		return noServer
	}
	return s.cache.server.Load()
}

func (s *Snapshot) globals() *globals {
	if g := valueOf[*globals](s, key{kind: globalsKind}); g != nil {
		return g
	}
	return noGlobals
}

// ServerVersion returns server_version_num, such as 150004.
func (s *Snapshot) ServerVersion() int { return s.server().version }

// Paths returns a string that changes whenever a search path may come to mean other
// schemas. It is "" after a failure.
func (s *Snapshot) Paths() string { return valueOf[string](s, key{kind: pathsKind}) }

// canSend reports whether the server would take a name for text in its encoding.
func (s *Snapshot) canSend(name string) bool {
	encoding := s.server().encoding
	return utf8.ValidString(name) && (encoding == "UTF8" || encoding == "SQL_ASCII" || utf8.RuneCountInString(name) == len(name))
}

// names returns what each of schemas has under a name.
func (s *Snapshot) names(schemas []string, name string) []named {
	found := make([]named, len(schemas))
	if !s.canSend(name) {
		return found
	}
	keys := make([]key, len(schemas))
	for i, schema := range schemas {
		keys[i] = key{kind: nameKind, schema: schema, name: name}
	}
	for i, e := range s.entries(keys...) {
		found[i] = e.value.(named)
	}
	return found
}

// resolve finds the first schema in which a name has what wanted looks for. schema
// is "" for an unqualified name.
func (s *Snapshot) resolve(scope *stmt.Scope, schema, name string, wanted func(named) bool) (found named, temporary bool) {
	_, hasTemporary := scope.Temporary[name]
	schemas := scope.Schemas
	if schema != "" {
		schemas, hasTemporary = []string{schema}, hasTemporary && schema == TemporarySchema
	}
	if hasTemporary {
		// The temporary schema comes first unless the path gives it a place.
		schemas = schemas[:max(slices.Index(schemas, TemporarySchema), 0)]
	}
	all := s.names(schemas, name)
	if i := slices.IndexFunc(all, wanted); i >= 0 {
		return all[i], false
	}
	return named{}, hasTemporary
}

func hasRelation(n named) bool { return n.relation != 0 }

// Relation finds a relation as the server would under scope. schema is "" for
// an unqualified name. The result is nil if the name is unknown or IsTemporary.
func (s *Snapshot) Relation(scope *stmt.Scope, schema, name string) *Relation {
	found, _ := s.resolve(scope, schema, name, hasRelation)
	return s.RelationByOID(found.relation)
}

// Exists reports whether a name means a shared relation or index.
func (s *Snapshot) Exists(scope *stmt.Scope, schema, name string) bool {
	found, _ := s.resolve(scope, schema, name, hasRelation)
	return hasRelation(found)
}

// Indexed returns the table of the index that a name means, or nil.
func (s *Snapshot) Indexed(scope *stmt.Scope, schema, name string) *Relation {
	found, _ := s.resolve(scope, schema, name, hasRelation)
	return s.RelationByOID(found.indexed)
}

// Sequence returns the shared sequence that a name means, or 0, and whether it cycles.
func (s *Snapshot) Sequence(scope *stmt.Scope, schema, name string) (oid uint32, cycles bool) {
	if found, _ := s.resolve(scope, schema, name, hasRelation); found.kind == Sequence {
		return found.relation, found.cycles
	}
	return 0, false
}

// IsTemporary reports whether a relation's name means one of the session's
// temporary objects. If so, scope.Temporary says whether it is a plain table.
func (s *Snapshot) IsTemporary(scope *stmt.Scope, schema, name string) bool {
	if _, has := scope.Temporary[name]; !has {
		return false
	}
	_, temporary := s.resolve(scope, schema, name, hasRelation)
	return temporary
}

func (s *Snapshot) family(oid uint32) *family {
	if oid != 0 {
		if f := valueOf[*family](s, key{kind: relationKind, oid: oid}); f != nil {
			return f
		}
	}
	return new(family)
}

// RelationByOID returns the relation with that OID, or nil.
func (s *Snapshot) RelationByOID(oid uint32) *Relation { return s.family(oid).byOID[oid] }

// Table returns the relation that gives a family its ID, or nil.
func (s *Snapshot) Table(id conflict.TableID) *Relation {
	if r := s.RelationByOID(uint32(id)); r != nil && r.Table == id {
		return r
	}
	return nil
}

// Family returns the relations that share id, in the order of their OIDs.
func (s *Snapshot) Family(id conflict.TableID) []*Relation { return s.family(uint32(id)).members }

// Join returns key with both its sides, or nil if the other one is not found.
func (s *Snapshot) Join(key *ForeignKey) *ForeignKey {
	joined := *key
	side := func(oid uint32, attnums []uint32) (r *Relation, columns []*Column) {
		if r = s.RelationByOID(oid); r == nil {
			return nil, nil
		}
		for _, attnum := range attnums {
			c := r.columnAt(attnum)
			if c == nil {
				return nil, nil
			}
			columns = append(columns, c)
		}
		return r, columns
	}
	joined.From, joined.FromColumns = side(key.from, key.fromAttnums)
	joined.To, joined.ToColumns = side(key.to, key.toAttnums)
	if joined.From == nil || joined.To == nil {
		return nil
	}
	return &joined
}

// Privileges returns what the snapshot's role may do with r.
func (s *Snapshot) Privileges(r *Relation) Privileges {
	return valueOf[Privileges](s, key{kind: privilegesKind, oid: r.OID, role: s.Role})
}

// CanSelect reports whether the role may read the named column.
func (p Privileges) CanSelect(column string) bool {
	return p.Select || slices.Contains(p.SelectColumns, column)
}

// Function returns the function with that OID, or nil.
func (s *Snapshot) Function(oid uint32) *Function {
	if oid == 0 {
		return nil
	}
	return valueOf[*Function](s, key{kind: functionKind, oid: oid})
}

// Functions returns every overload of a user function that the name may mean
// under scope. A Builtin may have the name too.
func (s *Snapshot) Functions(scope *stmt.Scope, schema, name string) []*Function {
	if schema != "" {
		return s.functionsIn([]string{schema}, name)
	}
	return s.functionsIn(scope.Schemas, name)
}

// FunctionsNamed returns the user functions with that name in any schema.
func (s *Snapshot) FunctionsNamed(name string) []*Function {
	return s.functionsIn(s.schemasWith(name), name)
}

func (s *Snapshot) functionsIn(schemas []string, name string) (functions []*Function) {
	var keys []key
	for _, n := range s.names(schemas, name) {
		for _, oid := range n.functions {
			keys = append(keys, key{kind: functionKind, oid: oid})
		}
	}
	for _, e := range s.entries(keys...) {
		if f, ok := e.value.(*Function); ok {
			functions = append(functions, f)
		}
	}
	return functions
}

func (s *Snapshot) schemasWith(name string) []string {
	if !s.canSend(name) {
		return nil
	}
	return valueOf[[]string](s, key{kind: schemasKind, name: name})
}

// Builtin describes PostgreSQL's own functions of that name in pg_catalog.
func (s *Snapshot) Builtin(name string) (Builtin, bool) {
	b, ok := s.server().builtins[name]
	return b, ok
}

// Operators returns every user operator that the name may mean under scope.
func (s *Snapshot) Operators(scope *stmt.Scope, schema, name string) []*Operator {
	var visible []*Operator
	for _, o := range s.AllOperators() {
		if o.Name == name && (o.Schema == schema || schema == "" && slices.Contains(scope.Schemas, o.Schema)) {
			visible = append(visible, o)
		}
	}
	return visible
}

// AllOperators returns every user operator.
func (s *Snapshot) AllOperators() []*Operator { return s.globals().operators }

// Casts returns every user cast.
func (s *Snapshot) Casts() []*Cast { return s.globals().casts }

// Comparisons returns the user functions that sort or hash built-in types.
func (s *Snapshot) Comparisons() []uint32 { return s.globals().comparisons }

// EventTriggers returns the functions that DDL may fire.
func (s *Snapshot) EventTriggers() []uint32 { return s.globals().eventTriggers }

// Type returns the type with that OID, or nil.
func (s *Snapshot) Type(oid uint32) *Type {
	if IsBuiltin(oid) {
		return s.server().typesByOID[oid]
	}
	return valueOf[*Type](s, key{kind: typeKind, oid: oid})
}

// ValueType returns how the values of c are encoded and compared.
func (s *Snapshot) ValueType(c *Column) pgvalue.Type {
	base := s.Type(c.Type)
	t := pgvalue.Type{
		OID: c.Type, Typmod: c.Typmod, Enum: base != nil && base.Kind == Enum,
		Deterministic: c.Collation.Deterministic, ByteOrdered: c.Collation.ByteOrder,
	}
	if c.DeclaredType != c.Type {
		t.Domain = c.DeclaredType
	}
	return t
}

// TypeNamed finds a type by its name in pg_type ("int4", not "integer"). The
// result is nil if the name is unknown or means a temporary type.
func (s *Snapshot) TypeNamed(scope *stmt.Scope, schema, name string) *Type {
	_, temporary := scope.Temporary[name]
	catalogLeads := !temporary && slices.Index(scope.Schemas, "pg_catalog") == 0
	if t := s.server().typesByName[name]; t != nil && (schema == "pg_catalog" || schema == "" && catalogLeads) {
		return t
	}
	found, _ := s.resolve(scope, schema, name, func(n named) bool { return n.typ != 0 })
	return s.Type(found.typ)
}

// TypeSchemas returns those of schemas that have a type of that name, as every table
// and view does. nil stands for all schemas.
func (s *Snapshot) TypeSchemas(schemas []string, name string) (having []string) {
	if schemas == nil {
		schemas = s.schemasWith(name)
	}
	for i, n := range s.names(schemas, name) {
		if n.typ != 0 {
			having = append(having, schemas[i])
		}
	}
	return having
}
