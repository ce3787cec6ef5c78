package catalog

import "slices"

// extensionSQL names the extension that owns the row x of a catalog.
func extensionSQL(catalog string) string {
	return `CASE WHEN x.oid >= 16384 THEN (SELECT extname FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid
  WHERE d.classid = '` + catalog + `'::regclass AND d.objid = x.oid AND d.deptype = 'e' LIMIT 1) END`
}

// addUserFunctions returns set with those of more that are not built in, sorted.
func addUserFunctions(set []uint32, more ...uint32) []uint32 {
	for _, oid := range more {
		if i, found := slices.BinarySearch(set, oid); !found && !IsBuiltin(oid) {
			set = slices.Insert(set, i, oid)
		}
	}
	return set
}

// sortsByBytes leaves out libc's C.UTF-8, whose order depends on the C library.
func sortsByBytes(provider, locale string) bool {
	return provider == "b" || provider == "c" && (locale == "C" || locale == "POSIX")
}

func (l *loader) collationsQuery() query {
	return query{`SELECT oid, collisdeterministic, collprovider, collcollate FROM pg_collation`, func(r *row) {
		oid, deterministic, provider, locale := r.oid(), r.flag(), r.text(), r.text()
		l.collations[oid] = Collation{Deterministic: deterministic, ByteOrder: sortsByBytes(provider, locale)}
		if provider == "d" {
			l.collations[oid] = l.defaultCollation
		}
	}}
}

func (l *loader) typesQuery() query {
	return query{`SELECT x.oid, nspname, x.typname, CASE WHEN e.typarray = x.oid THEN 'A' ELSE x.typtype::text END,
 CASE WHEN e.typarray = x.oid THEN x.typelem ELSE x.typbasetype END, x.typtypmod, x.typarray,
 CASE WHEN x.typtype = 'e' THEN ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = x.oid ORDER BY enumsortorder) END,
 ARRAY[x.typinput, x.typoutput, x.typreceive, x.typsend, x.typmodin, x.typmodout` + l.since(14, ", x.typsubscript", "") + `]::oid[],
 ` + extensionSQL("pg_type") + `, x.typdefault IS NOT NULL OR x.typdefaultbin IS NOT NULL
FROM pg_type x JOIN pg_namespace n ON n.oid = x.typnamespace LEFT JOIN pg_type e ON e.oid = x.typelem
WHERE x.typnamespace NOT IN ` + temporarySchemasSQL, func(r *row) {
		t := &Type{
			OID: r.oid(), Schema: r.text(), Name: r.text(), Kind: TypeKind(r.text()),
			Element: r.oid(), Typmod: int32(r.int()), ArrayType: r.oid(), Labels: r.texts(),
			Functions: addUserFunctions(nil, r.oids()...), Extension: r.text(),
		}
		if r.flag() {
			l.want(domainDefault, t.OID, 0, into(&t.Default))
		}
		l.typesByOID[t.OID] = t
		l.typesByName[qualifiedName{t.Schema, t.Name}] = t
		l.typeSchemas[t.Name] = append(l.typeSchemas[t.Name], t.Schema)
	}}
}

func (l *loader) domainChecksQuery() query {
	return query{`SELECT contypid, oid FROM pg_constraint WHERE contypid <> 0 AND contype = 'c' ORDER BY conname`, func(r *row) {
		if t := l.typesByOID[r.oid()]; t != nil {
			i := len(t.Checks)
			t.Checks = append(t.Checks, "")
			l.want(checkConstraint, r.oid(), 0, func(text string) bool { return into(&t.Checks[i])(text) })
		}
	}}
}

// opClass is an operator class.
type opClass struct {
	isDefault bool
	inputType uint32
	// functions are the user functions of its family.
	functions []uint32
}

func (l *loader) opClassesQuery() query {
	return query{`WITH member(family, function) AS MATERIALIZED (
 SELECT amprocfamily, amproc::oid FROM pg_amproc WHERE amproc::oid >= 16384
 UNION SELECT amopfamily, oprcode::oid FROM pg_amop JOIN pg_operator o ON o.oid = amopopr WHERE amopopr >= 16384)
SELECT oid, opcdefault, opcintype, ARRAY(SELECT function FROM member WHERE family = opcfamily),
 opcmethod IN (SELECT oid FROM pg_am WHERE amname IN ('btree', 'hash'))
FROM pg_opclass`, func(r *row) {
		oid := r.oid()
		class := opClass{isDefault: r.flag(), inputType: r.oid(), functions: addUserFunctions(nil, r.oids()...)}
		l.opClasses[oid] = class
		// Sorting and grouping use a type's default btree and hash classes.
		if t := l.typesByOID[class.inputType]; t != nil && class.isDefault && r.flag() {
			t.Functions = addUserFunctions(t.Functions, class.functions...)
			if IsBuiltin(t.OID) && len(class.functions) > 0 {
				l.extended = append(l.extended, t)
			}
		}
	}}
}

func (l *loader) rangesQuery() query {
	return query{`SELECT rngtypid, ` + l.since(14, "rngmultitypid", "0") + `, rngsubtype, rngsubopc, rngcanonical::oid, rngsubdiff::oid
FROM pg_range`, func(r *row) {
		t, multirange := l.typesByOID[r.oid()], l.typesByOID[r.oid()]
		if t == nil {
			return
		}
		t.Element = r.oid()
		t.Functions = addUserFunctions(t.Functions, l.opClasses[r.oid()].functions...)
		t.Functions = addUserFunctions(t.Functions, r.oid(), r.oid())
		if multirange != nil {
			multirange.Element = t.OID
		}
	}}
}

// domains returns the domains that make up a type, the outermost first.
func (l *loader) domains(oid uint32) []*Type {
	var domains []*Type
	for t := l.typesByOID[oid]; t != nil && t.Kind == Domain; t = l.typesByOID[t.Element] {
		domains = append(domains, t)
	}
	return domains
}

// applyDomains gives columns the checks and defaults of their types.
func (l *loader) applyDomains() {
	for _, c := range l.columns {
		for _, domain := range l.domains(c.DeclaredType) {
			c.DomainChecks = append(c.DomainChecks, domain.Checks...)
		}
		// A domain copies its base's default when created, and does not follow it.
		if t := l.typesByOID[c.DeclaredType]; t != nil && c.Default == "" && c.Generated == "" && c.Identity == "" {
			c.Default = t.Default
		}
	}
}
