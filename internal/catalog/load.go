package catalog

import (
	"fmt"
	"strconv"
	"strings"
)

const oldestServer = 130000

// server is what cannot change while the server runs.
type server struct {
	version          int
	encoding         string
	defaultCollation Collation
	builtins         map[string]Builtin
	typesByOID       map[uint32]*Type
	typesByName      map[string]*Type // those of pg_catalog
}

func loadServer(conn Conn) (*server, error) {
	s := &server{builtins: map[string]Builtin{}, typesByOID: map[uint32]*Type{}, typesByName: map[string]*Type{}}
	// Before version 15 there is no datlocprovider, and the provider is libc.
	err := run(conn, newQuery(`SELECT current_setting('server_version_num'), current_setting('server_encoding'),
 COALESCE(to_jsonb(d) ->> 'datlocprovider', 'c'), datcollate FROM pg_database d WHERE datname = current_database()`, func(r *row) {
		s.version, s.encoding = r.int(), r.text()
		s.defaultCollation = Collation{Deterministic: true, ByteOrder: sortsByBytes(r.text(), r.text())}
	}), s.builtinsQuery(), s.builtinTypesQuery())
	if err == nil && s.version < oldestServer {
		err = fmt.Errorf("unskew needs PostgreSQL 13 or later, and the server's version is %d", s.version)
	}
	return s, err
}

// since returns sql if the server is at least that major version, or else older.
func (s *server) since(major int, sql, older string) string {
	if s.version >= major*10000 {
		return sql
	}
	return older
}

// loader reads some objects of one kind. Its queries run in order, and each may rely
// on the rows of those before it.
//
// The stamps come first. If DDL overtakes a load, they are older than the rest, and
// the next check finds the entries changed.
type loader struct {
	*server
	conn        Conn
	definitions []definition
	incomplete  bool
}

// load returns entries for keys, which are of one kind, and perhaps for others that
// role will want next.
func load(conn Conn, server *server, keys []key, role uint32) ([]*entry, error) {
	l := &loader{server: server, conn: conn}
	if keys[0].kind == relationKind {
		return l.loadFamily(keys[0].oid, role)
	}
	stamps, queries := stampQueries(keys)
	values := map[uint32]any{}
	var oids []uint32
	for _, k := range keys {
		oids = append(oids, k.oid)
	}
	switch keys[0].kind {
	case functionKind:
		queries = append(queries, l.functionsQuery(oids, values))
	case typeKind:
		queries = append(queries, l.typesQuery(oids, values))
	case globalsKind:
		g := new(globals)
		queries, values[0] = append(queries, g.queries()...), g
	default:
	}
	if err := run(conn, queries...); err != nil {
		return nil, err
	}
	if err := l.deparse(); err != nil {
		return nil, err
	}
	entries := make([]*entry, len(stamps))
	for i, stamp := range stamps {
		entries[i] = contentEntry(keys[i], stamp)
		if value, loaded := values[keys[i].oid]; loaded {
			entries[i].value, entries[i].incomplete = value, l.incomplete
		}
	}
	return entries, nil
}

// named is what one schema has under one name.
type named struct {
	relation uint32
	kind     RelationKind
	// indexed is the table of an index.
	indexed   uint32
	cycles    bool
	typ       uint32
	functions []uint32
}

// contentEntry returns an entry with the value that its stamp spells, if any.
func contentEntry(k key, stamp string) *entry {
	e := &entry{keys: []key{k}, stamp: digest([]string{stamp})}
	field := func(text string) *row { return &row{fields: [][]byte{[]byte(text)}} }
	switch k.kind {
	case nameKind:
		var n named
		if parts := strings.Split(stamp, "/"); len(parts) == 3 {
			n.typ, n.functions = field(parts[1]).oid(), field(parts[2]).oids()
			if relation := strings.Split(parts[0], " "); len(relation) == 3 {
				n.relation, n.kind = field(relation[0]).oid(), RelationKind(relation[1])
				if n.cycles = n.kind == Sequence && relation[2] == "1"; n.kind != Sequence {
					n.indexed = field(relation[2]).oid()
				}
			}
		}
		e.value = n
	case schemasKind:
		e.value = field(stamp).texts()
	case privilegesKind:
		if len(stamp) >= 4 {
			e.value = Privileges{
				Usage: stamp[0] == 't', Select: stamp[1] == 't', Update: stamp[2] == 't', RowSecurity: stamp[3] == 't',
				SelectColumns: field(stamp[4:]).texts(),
			}
		}
	case pathsKind:
		e.value = strconv.FormatUint(e.stamp, 36)
	default:
	}
	return e
}
