package catalog

// globals are the user's objects that take effect without being named. There are
// few, so they are loaded together.
type globals struct {
	operators []*Operator
	casts     []*Cast
	// comparisons sort or hash built-in types, and eventTriggers run for DDL.
	comparisons, eventTriggers []uint32
}

var noGlobals = new(globals)

func (g *globals) queries() []query {
	return []query{
		newQuery(`SELECT x.oid, `+schemaSQL("oprnamespace")+`, oprname, oprleft, oprright, oprcode::oid, oprnegate, oprcom, `+extensionSQL("pg_operator")+`
FROM pg_operator x WHERE x.oid >= 16384 AND `+notTemporarySQL("oprnamespace")+` ORDER BY x.oid`, func(r *row) {
			g.operators = append(g.operators, &Operator{
				OID: r.oid(), Schema: r.text(), Name: r.text(), Left: r.oid(), Right: r.oid(),
				Function: r.oid(), Rewrites: [2]uint32{r.oid(), r.oid()}, Extension: r.text(),
			})
		}),
		newQuery(`SELECT castsource, casttarget, castfunc, castcontext, `+extensionSQL("pg_cast")+`
FROM pg_cast x WHERE `+permanentCastSQL+` ORDER BY x.oid`, func(r *row) {
			g.casts = append(g.casts, &Cast{Source: r.oid(), Target: r.oid(), Function: r.oid(), Context: CastContext(r.text()), Extension: r.text()})
		}),
		newQuery(`SELECT ARRAY(SELECT unnest(`+familyFunctionsSQL("opcfamily")+`) FROM pg_opclass WHERE oid >= 16384 AND opcintype < 16384 AND `+sortsSQL+`),
 ARRAY(SELECT evtfoid FROM pg_event_trigger WHERE oid >= 16384 AND evtenabled <> 'D' AND evtevent <> 'login')`, func(r *row) {
			g.comparisons, g.eventTriggers = userFunctions(r.oids()), r.oids()
		}),
	}
}
