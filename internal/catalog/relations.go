package catalog

import "strings"

const relationKindsSQL = `('r', 'p', 'v', 'm', 'f', 'S')`

func (l *loader) relationsQuery() query {
	return query{`SELECT c.oid, nspname, relname, relkind, relpersistence = 'u', relowner, reltype, relispartition,
 CASE WHEN relkind = 'v' THEN (SELECT option_value::bool FROM pg_options_to_table(reloptions) WHERE option_name = 'security_invoker') END,
 relkind = 'v' AND EXISTS (SELECT FROM unnest(reloptions) o WHERE starts_with(o, 'check_option=')),
 relrowsecurity, relforcerowsecurity, CASE WHEN c.oid >= 16384 THEN relfilenode END,
 CASE WHEN relkind = 'S' THEN (SELECT seqcycle FROM pg_sequence WHERE seqrelid = c.oid) END, concat(relacl, nspacl)
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE relpersistence <> 't' AND relkind IN ` + relationKindsSQL + ` ORDER BY c.oid`, func(r *row) {
		rel := &Relation{
			OID: r.oid(), Schema: r.text(), Name: r.text(), Kind: RelationKind(r.text()),
			Unlogged: r.flag(), Owner: r.oid(), RowType: r.oid(), IsPartition: r.flag(),
			SecurityInvoker: r.flag(), CheckOption: r.flag(),
			RowSecurity: r.flag(), ForceRowSecurity: r.flag(), FileNode: r.oid(), Cycles: r.flag(), Grants: r.text(),
			columnsByName: map[string]*Column{},
		}
		rel.System = IsBuiltin(rel.OID)
		l.relations = append(l.relations, rel)
		l.relationsByOID[rel.OID] = rel
		l.relationsByName[qualifiedName{rel.Schema, rel.Name}] = rel
	}}
}

// perRelation is a query whose first field is a relation's OID. It skips the
// rows of relations that are temporary or PostgreSQL's own.
func (l *loader) perRelation(sql string, scan func(*Relation, *row)) query {
	return query{sql, func(r *row) {
		if rel := l.relationsByOID[r.oid()]; rel != nil && !rel.System {
			scan(rel, r)
		}
	}}
}

func (l *loader) inheritanceQuery() query {
	return l.perRelation(`SELECT inhrelid, inhparent FROM pg_inherits ORDER BY inhrelid, inhseqno`, func(child *Relation, r *row) {
		if parent := l.relationsByOID[r.oid()]; parent != nil {
			child.Parents = append(child.Parents, parent)
			parent.Children = append(parent.Children, child)
		}
	})
}

func (l *loader) columnsQuery() query {
	validated := l.since(18, ` AND (attrelid, attnum) NOT IN (SELECT conrelid, conkey[1] FROM pg_constraint WHERE contype = 'n' AND NOT convalidated)`, "")
	return query{`SELECT attrelid, reltype, attname, attnum, atttypid, atttypmod, attcollation,
 attnotnull AND relkind <> 'f'` + validated + `, attidentity, attgenerated = 'v',
 CASE WHEN attidentity <> '' THEN EXISTS (SELECT FROM pg_depend JOIN pg_sequence ON seqrelid = objid
  WHERE refclassid = 'pg_class'::regclass AND refobjid = attrelid AND refobjsubid = attnum AND deptype = 'i' AND seqcycle) END
FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
WHERE attnum > 0 AND NOT attisdropped AND relpersistence <> 't' AND (relkind = 'c' OR relkind IN ` + relationKindsSQL + `)
ORDER BY attrelid, attnum`, func(r *row) {
		rel, rowType := l.relationsByOID[r.oid()], l.typesByOID[r.oid()]
		c := &Column{
			Name: r.text(), Attnum: int16(r.int()), DeclaredType: r.oid(), Typmod: int32(r.int()),
			CollationOID: r.oid(), NotNull: r.flag(), Identity: r.text(), Virtual: r.flag(), Cycles: r.flag(),
		}
		if rowType != nil {
			rowType.Fields = append(rowType.Fields, c.DeclaredType)
		}
		if rel == nil {
			return
		}
		c.Type, c.Collation = c.DeclaredType, l.collations[c.CollationOID]
		for _, domain := range l.domains(c.DeclaredType) {
			c.Type, c.Typmod = domain.Element, domain.Typmod
		}
		rel.Columns = append(rel.Columns, c)
		rel.columnsByName[c.Name] = c
		l.columns[columnKey{rel.OID, c.Attnum}] = c
	}}
}

// column returns a column that the row r refers to, and fails r if there is none.
func (l *loader) column(rel *Relation, attnum uint32, r *row) *Column {
	c := l.columns[columnKey{rel.OID, int16(attnum)}]
	if c == nil {
		r.fail("relation %q has no column number %d", rel.Name, int16(attnum))
		return &Column{}
	}
	return c
}

// columnList reads a list of attribute numbers.
func (l *loader) columnList(rel *Relation, r *row) []*Column {
	var columns []*Column
	for _, attnum := range r.oids() {
		columns = append(columns, l.column(rel, attnum, r))
	}
	return columns
}

func (l *loader) defaultsQuery() query {
	return l.perRelation(`SELECT adrelid, adnum, d.oid, attgenerated <> ''
FROM pg_attrdef d JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum WHERE NOT attisdropped`, func(rel *Relation, r *row) {
		c, oid := l.column(rel, r.oid(), r), r.oid()
		if r.flag() {
			l.want(generatedColumn, oid, rel.OID, into(&c.Generated))
		} else {
			l.want(columnDefault, oid, rel.OID, into(&c.Default))
		}
	})
}

func (l *loader) triggersQuery() query {
	// tgisinternal alone will not do: some versions set it on a partition's copy
	// of a user's trigger.
	return l.perRelation(`SELECT tgrelid, oid, tgtype, tgenabled, tgname, tgfoid, tgoldtable, tgnewtable, tgdeferrable, tgattr, tgqual IS NOT NULL
FROM pg_trigger WHERE NOT (tgisinternal AND tgconstraint IN (SELECT oid FROM pg_constraint WHERE contype IN ('f', 'p', 'u', 'x')))
ORDER BY tgname`, func(rel *Relation, r *row) {
		const forEachRow, before, insteadOf = 1, 2, 64
		oid, bits, enabled := r.oid(), r.int(), r.text()
		t := &Trigger{
			Name: r.text(), Function: r.oid(), OldTable: r.text(), NewTable: r.text(), Deferrable: r.flag(),
			Timing: After, ForEachRow: bits&forEachRow != 0, Enabled: enabled != "D", Always: enabled == "A",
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
		for _, c := range l.columnList(rel, r) {
			t.UpdateOf = append(t.UpdateOf, c.Name)
		}
		if r.flag() {
			l.want(triggerWithWhen, oid, rel.OID, func(text string) bool {
				t.Definition, t.When = text, triggerCondition(text)
				return t.When != Unreadable
			})
		} else {
			l.want(plainTrigger, oid, rel.OID, into(&t.Definition))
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

func (l *loader) rulesQuery() query {
	return l.perRelation(`SELECT ev_class, oid, rulename, ev_type, is_instead, ev_enabled <> 'D'
FROM pg_rewrite WHERE ev_class >= 16384 ORDER BY rulename`, func(rel *Relation, r *row) {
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

func (l *loader) policiesQuery() query {
	return l.perRelation(`SELECT polrelid, oid, polname, polcmd, polpermissive, polroles, polqual IS NOT NULL, polwithcheck IS NOT NULL
FROM pg_policy ORDER BY polname`, func(rel *Relation, r *row) {
		oid := r.oid()
		p := &Policy{Name: r.text(), Events: policyEvents[r.text()], Permissive: r.flag(), Roles: r.oids()}
		if r.flag() {
			l.want(policyUsing, oid, rel.OID, into(&p.Using))
		}
		if r.flag() {
			l.want(policyCheck, oid, rel.OID, into(&p.WithCheck))
		}
		rel.Policies = append(rel.Policies, p)
	})
}
