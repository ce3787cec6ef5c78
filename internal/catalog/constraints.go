package catalog

import "github.com/jackc/pgx/v5/pgtype"

// keyParts reads three vectors: a key's columns, operator classes and
// collations. It also returns the fields that wait for the key's expressions.
func (l *loader) keyParts(rel *Relation, r *row) (parts []KeyPart, expressions []*string) {
	attnums, classes, collations := r.oids(), r.oids(), r.oids()
	// INCLUDE columns come last, and have no operator class.
	if len(attnums) < len(classes) || len(collations) < len(classes) {
		r.fail("a key of relation %q is malformed", rel.Name)
		return nil, nil
	}
	parts = make([]KeyPart, len(classes))
	for i, oid := range classes {
		part, class := &parts[i], l.opClasses[oid]
		part.CustomOpClass, part.Functions = !IsBuiltin(oid) || !class.isDefault, class.functions
		if attnums[i] == 0 {
			part.CustomCollation = !l.collations[collations[i]].Deterministic
			expressions = append(expressions, &part.Expression)
			continue
		}
		c := l.column(rel, attnums[i], r)
		part.Column, part.CustomCollation = c.Name, collations[i] != c.CollationOID
		part.CustomOpClass = part.CustomOpClass || !l.isClassFor(class, c.Type)
	}
	return parts, expressions
}

// isClassFor tells a type's own class from another type's default that also
// accepts it: under bpchar_ops, a text key ignores trailing spaces.
func (l *loader) isClassFor(class opClass, typ uint32) bool {
	input := l.typesByOID[class.inputType]
	return class.inputType == typ || input != nil && input.Kind == Pseudo ||
		class.inputType == pgtype.TextOID && typ == pgtype.VarcharOID
}

func (l *loader) partitionKeysQuery() query {
	return l.perRelation(`SELECT partrelid, partattrs, partclass, partcollation FROM pg_partitioned_table`, func(rel *Relation, r *row) {
		var expressions []*string
		if rel.PartitionKey, expressions = l.keyParts(rel, r); expressions != nil {
			l.want(partitionKeys, rel.OID, rel.OID, intoEach(expressions))
		}
	})
}

func (l *loader) indexesQuery() query {
	// A key WITHOUT OVERLAPS is marked unique, but acts as an exclusion constraint.
	return l.perRelation(`SELECT indrelid, indexrelid, relname, conname, amname,
 indisunique AND NOT indisexclusion, indisprimary AND NOT indisexclusion, indisexclusion,
 `+l.since(15, "indnullsnotdistinct", "false")+`, NOT indimmediate, indisvalid,
 indkey, indclass, indcollation, indpred IS NOT NULL, conexclop,
 CASE WHEN indisexclusion THEN ARRAY(
  SELECT oprname FROM unnest(conexclop) WITH ORDINALITY u(id, n) JOIN pg_operator o ON o.oid = id ORDER BY n) END
FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am a ON a.oid = relam
LEFT JOIN pg_constraint k ON conindid = indexrelid AND conrelid = indrelid AND contype IN ('p', 'u', 'x')
WHERE indrelid >= 16384 ORDER BY indexrelid`, func(rel *Relation, r *row) {
		index := &Index{
			OID: r.oid(), Name: r.text(), Constraint: r.text(), Method: r.text(),
			Unique: r.flag(), Primary: r.flag(), Exclusion: r.flag(),
			NullsNotDistinct: r.flag(), Deferrable: r.flag(), Valid: r.flag(),
		}
		var expressions []*string
		if index.Keys, expressions = l.keyParts(rel, r); expressions != nil {
			l.want(indexKeys, index.OID, rel.OID, intoEach(expressions))
		}
		if r.flag() {
			l.want(indexPredicate, index.OID, rel.OID, into(&index.Predicate))
		}
		operators, names := r.oids(), r.texts()
		for i := range min(len(index.Keys), len(operators), len(names)) {
			index.Keys[i].Operator, index.Keys[i].OperatorName = operators[i], names[i]
		}
		rel.Indexes = append(rel.Indexes, index)
	})
}

func (l *loader) checksQuery() query {
	return l.perRelation(`SELECT conrelid, conname, oid FROM pg_constraint WHERE contype = 'c' ORDER BY conname`, func(rel *Relation, r *row) {
		check := &Check{Name: r.text()}
		l.want(checkConstraint, r.oid(), rel.OID, into(&check.Expression))
		rel.Checks = append(rel.Checks, check)
	})
}

func (l *loader) foreignKeysQuery() query {
	return l.perRelation(`SELECT conrelid, confrelid, conname, conkey, confkey, confupdtype, confdeltype, condeferrable, confmatchtype = 'f',
 EXISTS (SELECT FROM pg_operator o WHERE o.oid = ANY (conpfeqop) AND (o.oid >= 16384 OR oprname <> '=')), conparentid <> 0, NOT convalidated
FROM pg_constraint k WHERE contype = 'f' ORDER BY k.oid`, func(from *Relation, r *row) {
		to := l.relationsByOID[r.oid()]
		if to == nil {
			r.fail("a foreign key of relation %q refers to an unknown table", from.Name)
			return
		}
		key := &ForeignKey{
			Name: r.text(), From: from, To: to, FromColumns: l.columnList(from, r), ToColumns: l.columnList(to, r),
			OnUpdate: Action(r.text()), OnDelete: Action(r.text()),
			Deferrable: r.flag(), MatchFull: r.flag(), CustomEquality: r.flag(), Inherited: r.flag(), NotValid: r.flag(),
		}
		from.ForeignKeys = append(from.ForeignKeys, key)
		to.ReferencedBy = append(to.ReferencedBy, key)
	})
}
