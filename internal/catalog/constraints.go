package catalog

import "github.com/jackc/pgx/v5/pgtype"

// keysQuery reads a row for each part of each index and partition key. A key WITHOUT
// OVERLAPS is marked unique, but acts as an exclusion constraint. INCLUDE columns
// have no operator class, and so no row.
func (l familyLoader) keysQuery() query {
	var (
		index       *Index
		expressions []*string
	)
	return l.perRelation(`SELECT rel, id, n, cardinality(classes), attnums[n], collations[n], `+collationSQL("collations[n]")+`,
 (SELECT ARRAY[(opcdefault AND oid < 16384)::int::oid, opcintype] FROM pg_opclass WHERE oid = classes[n]),
 (SELECT `+familyFunctionsSQL("opcfamily")+` FROM pg_opclass WHERE oid = classes[n]),
 conexclop[n + 1], (SELECT oprname FROM pg_operator WHERE oid = conexclop[n + 1]),
 relname, conname, (SELECT amname FROM pg_am WHERE oid = relam), indisunique AND NOT indisexclusion, indisprimary AND NOT indisexclusion,
 indisexclusion, `+l.since(15, "indnullsnotdistinct", "false")+`, NOT indimmediate, indisvalid, indpred IS NOT NULL
FROM (SELECT indrelid, indexrelid, indkey::int2[], indclass::oid[], indcollation::oid[] FROM pg_index WHERE indrelid = ANY ($1::oid[])
 UNION ALL SELECT partrelid, 0, partattrs::int2[], partclass::oid[], partcollation::oid[] FROM pg_partitioned_table WHERE partrelid = ANY ($1::oid[])
 ) k(rel, id, attnums, classes, collations)
LEFT JOIN pg_index ON indexrelid = id LEFT JOIN pg_class c ON c.oid = id
LEFT JOIN LATERAL (SELECT conname, conexclop FROM pg_constraint WHERE conrelid = rel AND conindid = id AND contype IN ('p', 'u', 'x') LIMIT 1) x ON true
CROSS JOIN generate_subscripts(classes, 1) n ORDER BY rel, id, n`, func(rel *Relation, r *row) {
		oid, n, count := r.oid(), r.int(), r.int()
		part, isExpression := l.keyPart(rel, r)
		if n == 0 {
			index, expressions = &Index{
				OID: oid, Name: r.text(), Constraint: r.text(), Method: r.text(), Unique: r.flag(), Primary: r.flag(), Exclusion: r.flag(),
				NullsNotDistinct: r.flag(), Deferrable: r.flag(), Valid: r.flag(), Keys: make([]KeyPart, count),
			}, nil
			if r.flag() {
				l.want(indexPredicate, oid, rel.OID, into(&index.Predicate))
			}
		}
		if index == nil || index.OID != oid || n >= len(index.Keys) {
			r.fail("a key of relation %q is malformed", rel.Name)
			return
		}
		if index.Keys[n] = part; isExpression {
			expressions = append(expressions, &index.Keys[n].Expression)
		}
		if n < count-1 {
			return
		}
		text := indexKeys
		if oid == 0 {
			rel.PartitionKey, text, oid = index.Keys, partitionKeys, rel.OID
		} else {
			rel.Indexes = append(rel.Indexes, index)
		}
		if expressions != nil {
			l.want(text, oid, rel.OID, intoEach(expressions))
		}
	})
}

func (l familyLoader) keyPart(rel *Relation, r *row) (part KeyPart, isExpression bool) {
	attnum, collationOID, collation := r.oid(), r.oid(), l.readCollation(r)
	class := append(r.oids(), 0, 0) // whether it is a built-in default, and its type
	part = KeyPart{CustomOpClass: class[0] == 0, Functions: userFunctions(r.oids()), Operator: r.oid(), OperatorName: r.text()}
	if attnum == 0 {
		part.CustomCollation = !collation.Deterministic
		return part, true
	}
	c := l.column(rel, attnum, r)
	part.Column, part.CustomCollation = c.Name, collationOID != c.CollationOID
	part.CustomOpClass = part.CustomOpClass || !l.isClassFor(class[1], c.Type)
	return part, false
}

// isClassFor tells a type's own class from another type's default that also
// accepts it: under bpchar_ops, a text key ignores trailing spaces.
func (l familyLoader) isClassFor(inputType, typ uint32) bool {
	input := l.typesByOID[inputType]
	return inputType == typ || input != nil && input.Kind == Pseudo || inputType == pgtype.TextOID && typ == pgtype.VarcharOID
}

// constraintsQuery reads checks, and foreign keys from either side. Those that refer
// to a table are found through pg_depend, as pg_constraint has no index on that side.
func (l familyLoader) constraintsQuery() query {
	return l.perRelation(`SELECT rel, refers, k.oid, conname, contype, conrelid, confrelid, conkey, confkey, confupdtype, confdeltype,
 EXISTS (SELECT FROM pg_operator o WHERE o.oid = ANY (conpfeqop) AND (o.oid >= 16384 OR oprname <> '=')), conparentid <> 0, NOT convalidated, condeferrable
FROM (SELECT conrelid, true, oid FROM pg_constraint WHERE conrelid = ANY ($1::oid[])
 UNION SELECT refobjid, false, objid FROM pg_depend
  WHERE refclassid = 'pg_class'::regclass AND refobjid = ANY ($1::oid[]) AND classid = 'pg_constraint'::regclass AND deptype = 'n') side(rel, refers, id)
JOIN pg_constraint k ON k.oid = id WHERE CASE WHEN refers THEN contype IN ('c', 'f') ELSE confrelid = rel END ORDER BY id`, func(rel *Relation, r *row) {
		refers, oid, name := r.flag(), r.oid(), r.text()
		if r.text() == "c" {
			check := &Check{Name: name}
			l.want(checkConstraint, oid, rel.OID, into(&check.Expression))
			rel.Checks = append(rel.Checks, check)
			return
		}
		key := &ForeignKey{
			OID: oid, from: r.oid(), to: r.oid(), fromAttnums: r.oids(), toAttnums: r.oids(),
			OnUpdate: Action(r.text()), OnDelete: Action(r.text()), CustomEquality: r.flag(), Inherited: r.flag(), NotValid: r.flag(), Deferrable: r.flag(),
		}
		if refers {
			key.From, key.FromColumns = rel, l.columnList(rel, key.fromAttnums, r)
			rel.ForeignKeys = append(rel.ForeignKeys, key)
		} else {
			key.To, key.ToColumns = rel, l.columnList(rel, key.toAttnums, r)
			rel.ReferencedBy = append(rel.ReferencedBy, key)
		}
	})
}
