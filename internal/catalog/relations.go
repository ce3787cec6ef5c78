package catalog

import (
	"encoding/hex"
	"strings"
)

func (l familyLoader) relationsQuery() query {
	return newQuery(`SELECT oid, `+schemaSQL("relnamespace")+`, relname, relkind, relowner, reltype, relispartition, relrowsecurity, relfilenode, relnamespace
FROM pg_class WHERE oid = ANY ($1::oid[]) AND relpersistence <> 't' AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S') ORDER BY oid`, func(r *row) {
		rel := &Relation{
			OID: r.oid(), Schema: r.text(), Name: r.text(), Kind: RelationKind(r.text()), Owner: r.oid(), RowType: r.oid(),
			IsPartition: r.flag(), RowSecurity: r.flag(), FileNode: r.oid(), SchemaOID: r.oid(), columnsByName: map[string]*Column{},
		}
		if l.byOID[rel.OID] != nil {
			// A transaction sees its own version, and the one that another has replaced since its snapshot.
			r.fail("relation %q has changed", rel.Name)
		}
		rel.System = IsBuiltin(rel.OID)
		l.members, l.byOID[rel.OID] = append(l.members, rel), rel
	}, l.oids)
}

// perRelation is a query of the members' OIDs, whose first field is one of them. It
// skips the rows of PostgreSQL's own relations.
func (l familyLoader) perRelation(sql string, scan func(*Relation, *row)) query {
	return newQuery(sql, func(r *row) {
		if rel := l.byOID[r.oid()]; rel != nil && !rel.System {
			scan(rel, r)
		}
	}, l.oids)
}

func (l familyLoader) inheritanceQuery() query {
	return l.perRelation(`SELECT inhrelid, inhparent FROM pg_inherits WHERE inhrelid = ANY ($1::oid[]) ORDER BY inhrelid, inhseqno`, func(child *Relation, r *row) {
		if parent := l.byOID[r.oid()]; parent != nil {
			child.Parents = append(child.Parents, parent)
			parent.Children = append(parent.Children, child)
		}
	})
}

// collationSQL is the field that readCollation reads.
func collationSQL(oid string) string {
	return `(SELECT concat(collisdeterministic, collprovider, collcollate) FROM pg_collation WHERE oid = ` + oid + `)`
}

func (s *server) readCollation(r *row) Collation {
	switch text := r.text(); {
	case len(text) < 2:
		return Collation{Deterministic: true, ByteOrder: true}
	case text[1] == 'd':
		return s.defaultCollation
	default:
		return Collation{Deterministic: text[0] == 't', ByteOrder: sortsByBytes(text[1:2], text[2:])}
	}
}

// columnsQuery deparses the usual defaults at once. Only a constant of a user's type
// can make that wait for a lock.
func (l familyLoader) columnsQuery() query {
	validated := l.since(18, ` AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = attrelid AND contype = 'n' AND NOT convalidated AND conkey[1] = attnum)`, "")
	return newQuery(`SELECT attrelid, attname, attnum, atttypid, atttypmod, attcollation, `+collationSQL("attcollation")+`,
 attnotnull`+validated+`, attidentity, attgenerated = 'v',
 CASE WHEN attidentity <> '' THEN (SELECT bool_or((SELECT seqcycle FROM pg_sequence WHERE seqrelid = objid)) FROM pg_depend
  WHERE refclassid = 'pg_class'::regclass AND refobjid = attrelid AND refobjsubid = attnum AND deptype = 'i') END,
 CASE WHEN t.typtype = 'd' THEN (WITH RECURSIVE below(base, typmod, depth) AS (SELECT t.typbasetype, t.typtypmod, 1
  UNION ALL SELECT typbasetype, typtypmod, depth + 1 FROM below JOIN pg_type ON oid = base WHERE typtype = 'd')
  SELECT ARRAY[base::int8, typmod] FROM below ORDER BY depth DESC LIMIT 1) END,
 t.typdefault IS NOT NULL OR t.typdefaultbin IS NOT NULL, d.oid, attgenerated <> '',
 CASE WHEN attgenerated = '' AND adbin::text !~ 'consttype [0-9]{5}' THEN pg_get_expr(adbin, 0) END
FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_attrdef d ON adrelid = attrelid AND adnum = attnum
WHERE attrelid = ANY ($1::oid[]) AND attnum > 0 AND NOT attisdropped ORDER BY attrelid, attnum`, func(r *row) {
		rel := l.byOID[r.oid()]
		if rel == nil {
			return
		}
		c := &Column{
			Name: r.text(), Attnum: int16(r.int()), DeclaredType: r.oid(), Typmod: int32(r.int()), CollationOID: r.oid(), Collation: l.readCollation(r),
			NotNull: r.flag() && rel.Kind != ForeignTable, Identity: r.text(), Virtual: r.flag(), Cycles: r.flag(),
		}
		c.Type = c.DeclaredType
		if base := r.oids(); len(base) == 2 {
			c.Type, c.Typmod = base[0], int32(base[1])
		}
		typeHasDefault, expression, generated := r.flag(), r.oid(), r.flag()
		switch c.Default = r.text(); {
		case generated:
			l.want(generatedColumn, expression, rel.OID, into(&c.Generated))
		case expression != 0 && c.Default == "":
			l.want(columnDefault, expression, 0, into(&c.Default))
		case expression == 0 && typeHasDefault && c.Identity == "" && !rel.System:
			// A domain copies its base's default when created, and does not follow it.
			l.want(domainDefault, c.DeclaredType, 0, into(&c.Default))
		}
		rel.Columns, rel.columnsByName[c.Name] = append(rel.Columns, c), c
	}, l.oids)
}

// column returns a column that the row r refers to, and fails r if there is none.
func (l familyLoader) column(rel *Relation, attnum uint32, r *row) *Column {
	c := rel.columnAt(attnum)
	if c == nil {
		r.fail("relation %q has no column number %d", rel.Name, int16(attnum))
		return &Column{}
	}
	return c
}

func (l familyLoader) columnList(rel *Relation, attnums []uint32, r *row) []*Column {
	var columns []*Column
	for _, attnum := range attnums {
		columns = append(columns, l.column(rel, attnum, r))
	}
	return columns
}

func (l familyLoader) triggersQuery() query {
	// tgisinternal alone will not do: some versions set it on a partition's copy
	// of a user's trigger.
	return l.perRelation(`SELECT tgrelid, oid, tgtype, tgenabled, tgname, tgfoid, tgoldtable, tgnewtable, tgdeferrable, encode(tgargs, 'hex'), tgattr, tgqual IS NOT NULL
FROM pg_trigger WHERE tgrelid = ANY ($1::oid[])
 AND (tgisinternal AND (SELECT contype IN ('f', 'p', 'u', 'x') FROM pg_constraint WHERE oid = tgconstraint)) IS NOT TRUE
ORDER BY tgname`, func(rel *Relation, r *row) {
		const forEachRow, before, insteadOf = 1, 2, 64
		oid, bits, enabled := r.oid(), r.int(), r.text()
		t := &Trigger{
			Name: r.text(), Function: r.oid(), OldTable: r.text(), NewTable: r.text(), Deferrable: r.flag(),
			Timing: After, ForEachRow: bits&forEachRow != 0, Enabled: enabled != "D",
		}
		if arguments, _ := hex.DecodeString(r.text()); len(arguments) > 0 {
			t.Arguments = strings.Split(string(arguments[:len(arguments)-1]), "\x00")
		}
		for bit, event := range triggerEvents {
			if bits&bit != 0 {
				t.Events |= event
			}
		}
		if bits&before != 0 {
			t.Timing = Before
		} else if bits&insteadOf != 0 {
			t.Timing = InsteadOf
		}
		for _, c := range l.columnList(rel, r.oids(), r) {
			t.UpdateOf = append(t.UpdateOf, c.Name)
		}
		if r.flag() {
			l.want(triggerWithWhen, oid, rel.OID, func(text string) bool {
				t.When = triggerCondition(text)
				return t.When != Unreadable
			})
		}
		rel.Triggers = append(rel.Triggers, t)
	})
}

// The server's codes for events, in tgtype, ev_type and polcmd.
var (
	triggerEvents = map[int]Events{4: OnInsert, 8: OnDelete, 16: OnUpdate, 32: OnTruncate}
	ruleEvents    = map[string]Events{"1": OnSelect, "2": OnUpdate, "3": OnInsert, "4": OnDelete}
	policyEvents  = map[string]Events{
		"r": OnSelect, "a": OnInsert, "w": OnUpdate, "d": OnDelete, "*": OnSelect | OnInsert | OnUpdate | OnDelete,
	}
)

func (l familyLoader) rulesQuery() query {
	return l.perRelation(`SELECT ev_class, oid, rulename, ev_type, is_instead, ev_enabled <> 'D'
FROM pg_rewrite WHERE ev_class = ANY ($1::oid[]) ORDER BY rulename`, func(rel *Relation, r *row) {
		oid := r.oid()
		rule := &Rule{Name: r.text(), Events: ruleEvents[r.text()], Instead: r.flag(), Enabled: r.flag()}
		if rule.Events == OnSelect {
			l.want(viewQuery, oid, rel.OID, func(text string) bool {
				rel.Definition = strings.Trim(text, blanks+";")
				return true
			})
			return
		}
		l.want(rewriteRule, oid, rel.OID, into(&rule.Definition))
		rel.Rules = append(rel.Rules, rule)
	})
}

func (l familyLoader) policiesQuery() query {
	return l.perRelation(`SELECT polrelid, oid, polname, polcmd, polroles, NOT polpermissive, polqual IS NOT NULL, polwithcheck IS NOT NULL
FROM pg_policy WHERE polrelid = ANY ($1::oid[]) ORDER BY polname`, func(rel *Relation, r *row) {
		oid := r.oid()
		p := &Policy{Name: r.text(), Events: policyEvents[r.text()], Roles: r.oids(), Restrictive: r.flag()}
		if r.flag() {
			l.want(policyUsing, oid, rel.OID, into(&p.Using))
		}
		if r.flag() {
			l.want(policyCheck, oid, rel.OID, into(&p.WithCheck))
		}
		rel.Policies = append(rel.Policies, p)
	})
}
