package catalog

import "slices"

// extensionSQL names the extension that owns the row x of a catalog.
func extensionSQL(catalog string) string {
	return `CASE WHEN x.oid >= 16384 THEN (SELECT (SELECT extname FROM pg_extension WHERE oid = d.refobjid) FROM pg_depend d
  WHERE d.classid = '` + catalog + `'::regclass AND d.objid = x.oid AND d.deptype = 'e' LIMIT 1) END`
}

func schemaSQL(namespace string) string {
	return `(SELECT nspname FROM pg_namespace WHERE oid = ` + namespace + `)`
}

// familyFunctionsSQL is the array of the user functions in an operator family.
func familyFunctionsSQL(family string) string {
	return `ARRAY(SELECT amproc::oid FROM pg_amproc WHERE amprocfamily = ` + family + ` AND amproc::oid >= 16384
 UNION SELECT (SELECT oprcode::oid FROM pg_operator WHERE oid = amopopr) FROM pg_amop WHERE amopfamily = ` + family + ` AND amopopr::int8 >= 16384)`
}

// sortsSQL tells the operator classes that sorting and grouping use: the default
// ones of btree and hash.
const sortsSQL = `opcdefault AND opcmethod IN (403, 405)`

// userFunctions returns the OIDs that are not built in, sorted.
func userFunctions(lists ...[]uint32) []uint32 {
	oids := slices.DeleteFunc(slices.Concat(lists...), IsBuiltin)
	slices.Sort(oids)
	return slices.Compact(oids)
}

// sortsByBytes leaves out libc's C.UTF-8, whose order depends on the C library.
func sortsByBytes(provider, locale string) bool {
	return provider == "b" || provider == "c" && (locale == "C" || locale == "POSIX")
}

// isArraySQL tells a true array from a type such as name, which has elements too.
const isArraySQL = `x.typelem <> 0 AND (SELECT typarray FROM pg_type WHERE oid = x.typelem) = x.oid`

var typeColumnsSQL = `x.oid, ` + schemaSQL("typnamespace") + `, typname, CASE WHEN ` + isArraySQL + ` THEN 'A' ELSE typtype::text END,
 CASE WHEN ` + isArraySQL + ` THEN typelem ELSE typbasetype END, typarray`

func readType(r *row) *Type {
	return &Type{OID: r.oid(), Schema: r.text(), Name: r.text(), Kind: TypeKind(r.text()), Element: r.oid(), ArrayType: r.oid()}
}

func (s *server) builtinTypesQuery() query {
	return newQuery(`SELECT `+typeColumnsSQL+` FROM pg_type x WHERE x.oid < 16384`, func(r *row) {
		t := readType(r)
		if s.typesByOID[t.OID] = t; t.Schema == "pg_catalog" {
			s.typesByName[t.Name] = t
		}
	})
}

func (l *loader) typesQuery(oids []uint32, types map[uint32]any) query {
	return newQuery(`SELECT `+typeColumnsSQL+`, `+extensionSQL("pg_type")+`,
 COALESCE((SELECT rngsubtype FROM pg_range WHERE rngtypid = x.oid)`+l.since(14, ", (SELECT rngtypid FROM pg_range WHERE rngmultitypid = x.oid)", "")+`),
 ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
 ARRAY[typinput, typoutput, typreceive, typsend, typmodin, typmodout`+l.since(14, ", typsubscript", "")+`]::oid[],
 ARRAY(SELECT unnest(`+familyFunctionsSQL("opcfamily")+`) FROM pg_opclass WHERE oid >= 16384 AND opcintype = x.oid AND `+sortsSQL+`),
 (SELECT ARRAY[rngcanonical, rngsubdiff]::oid[] || (SELECT `+familyFunctionsSQL("opcfamily")+` FROM pg_opclass WHERE oid = rngsubopc)
  FROM pg_range WHERE rngtypid = x.oid),
 ARRAY(SELECT oid FROM pg_constraint WHERE contypid = x.oid AND contype = 'c' ORDER BY conname),
 ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = x.oid ORDER BY enumsortorder)
FROM pg_type x WHERE x.oid = ANY ($1::oid[]) AND `+notTemporarySQL("typnamespace"), func(r *row) {
		t := readType(r)
		t.Extension = r.text()
		if subtype := r.oid(); subtype != 0 {
			t.Element = subtype
		}
		t.Fields, t.Functions = r.oids(), userFunctions(r.oids(), r.oids(), r.oids())
		checks := r.oids()
		t.Checks = make([]string, len(checks))
		for i, check := range checks {
			l.want(checkConstraint, check, 0, into(&t.Checks[i]))
		}
		t.Labels, types[t.OID] = r.texts(), t
	}, oidArray(oids))
}
