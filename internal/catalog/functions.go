package catalog

import "strings"

func (l *loader) builtinsQuery() query {
	return query{`SELECT proname, provolatile, prokind, proretset FROM pg_proc
WHERE oid < 16384 AND pronamespace = 'pg_catalog'::regnamespace`, func(r *row) {
		name, volatility, kind, returnsSet := r.text(), Volatility(r.text()), FunctionKind(r.text()), r.flag()
		b := l.builtins[name]
		l.builtins[name] = Builtin{
			Volatility: max(b.Volatility, volatility),
			Aggregate:  b.Aggregate || kind == Aggregate,
			Window:     b.Window || kind == WindowFunction,
			ReturnsSet: b.ReturnsSet || returnsSet,
		}
	}}
}

func (l *loader) functionsQuery() query {
	return query{`SELECT x.oid, nspname, proname, prokind, lanname, prosrc, prorettype, proretset, provolatile, prosecdef, proowner,
 proconfig, ` + extensionSQL("pg_proc") + `,
 CASE WHEN prokind = 'a' THEN (SELECT array_remove(ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn,
  aggmtransfn, aggminvtransfn, aggmfinalfn, COALESCE((SELECT oprcode FROM pg_operator WHERE oid = aggsortop), 0)]::oid[], 0::oid) FROM pg_aggregate WHERE aggfnoid = x.oid) END,
 COALESCE(proallargtypes::text, proargtypes::text), proargmodes, proargnames, pronargdefaults,
 ` + l.since(14, "prosqlbody IS NOT NULL", "false") + `
FROM pg_proc x JOIN pg_namespace n ON n.oid = pronamespace JOIN pg_language g ON g.oid = prolang
WHERE (x.oid >= 16384 OR prorettype = 'trigger'::regtype) AND pronamespace NOT IN ` + temporarySchemasSQL + `
ORDER BY x.oid`, func(r *row) {
		f := &Function{
			OID: r.oid(), Schema: r.text(), Name: r.text(), Kind: FunctionKind(r.text()), Language: r.text(), Source: r.text(),
			ReturnType: r.oid(), ReturnsSet: r.flag(), Volatility: Volatility(r.text()), SecurityDefiner: r.flag(), Owner: r.oid(),
			Settings: r.texts(), Extension: r.text(), Support: r.oids(),
		}
		for _, setting := range f.Settings {
			if name, value, _ := strings.Cut(setting, "="); strings.EqualFold(name, "search_path") {
				f.SetsSearchPath, f.SearchPath = true, parseSearchPath(value)
			}
		}
		l.readArguments(f, r)
		if r.flag() {
			l.want(functionBody, f.OID, 0, into(&f.Body))
		}
		if f.Language == "sql" || f.Language == "plpgsql" {
			l.want(createFunction, f.OID, 0, func(text string) bool {
				f.Definition = text
				// Otherwise the server deparsed another version of the function.
				return f.Body != "" || strings.Contains(text, f.Source)
			})
		}
		l.functionsByOID[f.OID] = f
		if !IsBuiltin(f.OID) {
			l.functionsByName[f.Name] = append(l.functionsByName[f.Name], f)
		}
	}}
}

// readArguments reads a function's types, modes, names and count of defaults.
func (l *loader) readArguments(f *Function, r *row) {
	types, modes, names, defaults := r.oids(), r.texts(), r.texts(), r.int()
	f.Arguments = make([]Argument, len(types))
	var inputDefaults []*string
	for i, typ := range types {
		a := &f.Arguments[i]
		a.Type, a.Mode = typ, In
		if i < len(modes) {
			a.Mode = ArgumentMode(modes[i])
		}
		if i < len(names) {
			a.Name = names[i]
		}
		if a.Mode != Out && a.Mode != TableColumn {
			inputDefaults = append(inputDefaults, &a.Default)
		}
	}
	if defaults > 0 {
		l.want(argumentDefault, f.OID, 0, intoEach(inputDefaults[max(0, len(inputDefaults)-defaults):]))
	}
}

func (l *loader) operatorsQuery() query {
	return query{`SELECT x.oid, nspname, oprname, oprleft, oprright, oprresult, oprcode::oid, oprnegate, oprcom, ` + extensionSQL("pg_operator") + `
FROM pg_operator x JOIN pg_namespace n ON n.oid = oprnamespace
WHERE x.oid >= 16384 AND oprnamespace NOT IN ` + temporarySchemasSQL + ` ORDER BY x.oid`, func(r *row) {
		o := &Operator{
			OID: r.oid(), Schema: r.text(), Name: r.text(),
			Left: r.oid(), Right: r.oid(), Result: r.oid(), Function: r.oid(), Rewrites: [2]uint32{r.oid(), r.oid()}, Extension: r.text(),
		}
		l.operators = append(l.operators, o)
		l.operatorsByName[o.Name] = append(l.operatorsByName[o.Name], o)
	}}
}

func (l *loader) castsQuery() query {
	return query{`SELECT castsource, casttarget, castfunc, castcontext, ` + extensionSQL("pg_cast") + `
FROM pg_cast x WHERE x.oid >= 16384 ORDER BY x.oid`, func(r *row) {
		c := &Cast{Source: r.oid(), Target: r.oid(), Function: r.oid(), Context: CastContext(r.text()), Extension: r.text()}
		if l.typesByOID[c.Source] != nil && l.typesByOID[c.Target] != nil {
			l.casts = append(l.casts, c)
		}
	}}
}
