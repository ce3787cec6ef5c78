package catalog

import "strings"

func (s *server) builtinsQuery() query {
	return newQuery(`SELECT proname, provolatile, prokind FROM pg_proc WHERE oid < 16384 AND pronamespace = 'pg_catalog'::regnamespace`, func(r *row) {
		name, volatility, kind := r.text(), Volatility(r.text()), FunctionKind(r.text())
		b := s.builtins[name]
		s.builtins[name] = Builtin{Volatility: max(b.Volatility, volatility), Aggregate: b.Aggregate || kind == Aggregate}
	})
}

func (l *loader) functionsQuery(oids []uint32, functions map[uint32]any) query {
	return newQuery(`SELECT x.oid, `+schemaSQL("pronamespace")+`, proname, prokind, (SELECT lanname FROM pg_language WHERE oid = prolang),
 prosrc, prorettype, provolatile, prosecdef,
 proconfig, `+extensionSQL("pg_proc")+`,
 CASE WHEN prokind = 'a' THEN (SELECT array_remove(ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn,
  aggmtransfn, aggminvtransfn, aggmfinalfn, COALESCE((SELECT oprcode FROM pg_operator WHERE oid = aggsortop), 0)]::oid[], 0::oid) FROM pg_aggregate WHERE aggfnoid = x.oid) END,
 COALESCE(proallargtypes::text, proargtypes::text), proargmodes, proargnames, pronargdefaults,
 `+l.since(14, "prosqlbody IS NOT NULL", "false")+`
FROM pg_proc x WHERE x.oid = ANY ($1::oid[]) AND `+notTemporarySQL("pronamespace"), func(r *row) {
		f := &Function{
			OID: r.oid(), Schema: r.text(), Name: r.text(), Kind: FunctionKind(r.text()), Language: r.text(), Source: r.text(),
			ReturnType: r.oid(), Volatility: Volatility(r.text()), SecurityDefiner: r.flag(),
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
		functions[f.OID] = f
	}, oidArray(oids))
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
