package catalog

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
)

const (
	oldestServer = 130000
	loadAttempts = 3
)

var lastID atomic.Uint64

// Load reads the catalog, with the privileges of role. pg must not be in a
// transaction, and keeps no trace of the call.
//
// Load does not wait for a table that another session has locked: it returns an
// Incomplete snapshot instead.
func Load(ctx context.Context, pg *pgconn.PgConn, role uint32) (*Snapshot, error) {
	if err := checkIdle(pg); err != nil {
		return nil, err
	}
	defer rollBack(ctx, pg)
	// The server deparses and checks privileges by its latest catalog, not by the
	// transaction's snapshot, so a load that DDL overtook is done again. The last
	// one stands: its Version is already out of date, so it is soon replaced.
	for attempt := 1; ; attempt++ {
		s, overtaken, err := loadOnce(ctx, pg, role)
		if err != nil {
			return nil, fmt.Errorf("reading the catalog: %w", err)
		}
		if !overtaken || attempt == loadAttempts {
			return s, nil
		}
	}
}

// ForRole returns the same catalog with another role's privileges. If the
// catalog has changed since s, it returns the new one, with its own Version.
func (s *Snapshot) ForRole(ctx context.Context, pg *pgconn.PgConn, role uint32) (*Snapshot, error) {
	if err := checkIdle(pg); err != nil {
		return nil, err
	}
	defer rollBack(ctx, pg)
	other := newSnapshot(s.objects, role)
	if err := run(ctx, pg, begin, versionInto(&other.Version), other.privilegesQuery(), commit); err != nil {
		return nil, fmt.Errorf("reading a role's privileges: %w", err)
	}
	if other.Version != s.Version {
		return Load(ctx, pg, role)
	}
	return other, nil
}

func newSnapshot(o *objects, role uint32) *Snapshot {
	return &Snapshot{Role: role, ID: lastID.Add(1), objects: o, privileges: map[uint32]Privileges{}}
}

// loader builds objects. Its queries run in order, and each may rely on the
// rows of those before it.
type loader struct {
	*objects
	defaultCollation Collation
	collations       map[uint32]Collation
	opClasses        map[uint32]opClass
	columns          map[columnKey]*Column
	definitions      []definition
}

type columnKey struct {
	relation uint32
	attnum   int16
}

func newLoader() *loader {
	return &loader{
		objects: &objects{
			relationsByOID:  map[uint32]*Relation{},
			relationsByName: map[qualifiedName]*Relation{},
			families:        map[conflict.TableID][]*Relation{},
			functionsByOID:  map[uint32]*Function{},
			functionsByName: map[string][]*Function{},
			builtins:        map[string]Builtin{},
			operatorsByName: map[string][]*Operator{},
			typesByOID:      map[uint32]*Type{},
			typeSchemas:     map[string][]string{},
			typesByName:     map[qualifiedName]*Type{},
		},
		collations: map[uint32]Collation{0: {Deterministic: true, ByteOrder: true}},
		opClasses:  map[uint32]opClass{},
		columns:    map[columnKey]*Column{},
	}
}

func loadOnce(ctx context.Context, pg *pgconn.PgConn, role uint32) (s *Snapshot, overtaken bool, err error) {
	l := newLoader()
	s = newSnapshot(l.objects, role)
	if err := run(ctx, pg, begin, l.databaseQuery()); err != nil {
		return nil, false, err
	}
	if l.ServerVersion < oldestServer {
		return nil, false, fmt.Errorf("unskew needs PostgreSQL 13 or later, and the server's version is %d", l.ServerVersion)
	}
	err = run(ctx, pg, versionInto(&s.Version),
		l.collationsQuery(), l.typesQuery(), l.domainChecksQuery(), l.opClassesQuery(), l.rangesQuery(),
		l.relationsQuery(), l.inheritanceQuery(), l.columnsQuery(), l.defaultsQuery(),
		l.partitionKeysQuery(), l.indexesQuery(), l.checksQuery(), l.foreignKeysQuery(),
		l.triggersQuery(), l.rulesQuery(), l.policiesQuery(),
		l.builtinsQuery(), l.functionsQuery(), l.operatorsQuery(), l.castsQuery(),
		s.privilegesQuery(), prepareToDeparse)
	if err != nil {
		return nil, false, err
	}
	if err := l.deparse(ctx, pg); err != nil {
		return nil, false, err
	}
	var latest string
	if err := run(ctx, pg, commit, begin, versionInto(&latest), commit); err != nil {
		return nil, false, err
	}
	overtaken = latest != s.Version
	if s.Incomplete {
		s.Version += " incomplete"
	}

	l.applyDomains()
	if err := l.formFamilies(); err != nil {
		return nil, false, err
	}
	return s, overtaken, l.computeHashes()
}

// since returns sql if the server is at least that major version, or else older.
func (l *loader) since(major int, sql, older string) string {
	if l.ServerVersion >= major*10000 {
		return sql
	}
	return older
}

func (l *loader) databaseQuery() query {
	// Before version 15 there is no datlocprovider, and the provider is libc.
	return query{`SELECT datname, current_setting('server_version_num'), EXISTS (SELECT FROM pg_event_trigger WHERE evtenabled <> 'D'),
 COALESCE(to_jsonb(d) ->> 'datlocprovider', 'c'), datcollate
FROM pg_database d WHERE datname = current_database()`, func(r *row) {
		l.Database, l.ServerVersion, l.EventTriggers = r.text(), r.int(), r.flag()
		l.defaultCollation = Collation{Deterministic: true, ByteOrder: sortsByBytes(r.text(), r.text())}
	}}
}

func (s *Snapshot) privilegesQuery() query {
	return query{fmt.Sprintf(`SELECT c.oid, has_schema_privilege(me.id, relnamespace, 'USAGE'), has_table_privilege(me.id, c.oid, 'SELECT'),
 CASE WHEN NOT has_table_privilege(me.id, c.oid, 'SELECT') AND has_any_column_privilege(me.id, c.oid, 'SELECT') THEN ARRAY(
  SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
   AND has_column_privilege(me.id, c.oid, attnum, 'SELECT') ORDER BY attnum) END,
 has_any_column_privilege(me.id, c.oid, 'UPDATE'),
 relrowsecurity AND NOT EXISTS (SELECT FROM pg_roles WHERE oid = me.id AND (rolsuper OR rolbypassrls))
  AND (relforcerowsecurity OR pg_has_role(me.id, relowner, 'USAGE') IS NOT TRUE)
FROM pg_class c, (SELECT '%d'::oid) me(id)
WHERE c.oid >= 16384 AND relpersistence <> 't' AND relkind IN `+relationKindsSQL, s.Role), func(r *row) {
		oid := r.oid()
		s.privileges[oid] = Privileges{Usage: r.flag(), Select: r.flag(), SelectColumns: r.texts(), Update: r.flag(), RowSecurity: r.flag()}
	}}
}
