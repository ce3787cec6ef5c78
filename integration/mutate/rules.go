package main

const (
	planner = "analyzer/internal/planner/"
	session = "internal/session/"
	guard   = "internal/guard/"

	torturePackage = "./integration/torture"
)

func cases(pattern string) [2]string {
	return [2]string{"./integration", "ProcessModeInEveryInterleaving/" + pattern}
}

var (
	certifierTests = [2]string{"./conflict", "."}
	machineTests   = [2]string{"./internal/txn", "."}
	guardTests     = [2]string{"./internal/guard", "."}
	clusterTests   = [2]string{"./driver", "Cluster|Guard"}
	presenceTests  = [2]string{"./internal/presence", "."}
)

var mutations = []mutation{
	{"widening: what is not understood touches every table", planner + "widest.go",
		`= everything, "", nil`, `= template.Template{}, "", nil`, cases("hidden/dynamic")},
	{"widening: a comparison with NULL", planner + "predicate.go",
		"return nil // under transform_null_equals", "return f //", cases("value/transform")},
	{"widening: the rows after an update", planner + "write.go",
		"rows = template.AnyOf(rows, c.newRows())", "", [2]string{"./analyzer", "Write"}},
	{"widening: AFTER triggers", planner + "write.go", "p.rowTriggers(c, catalog.After)", "", cases("hidden/trigger")},
	{"widening: foreign keys and cascades", planner + "write.go", "p.foreignKeys(c)", "", cases("hidden/ON_DELETE")},
	{"widening: a row that vanishes between partitions", planner + "write.go", "c.mayVanish()", "false", cases("hidden/row_vanishes")},
	{"plain ground: an update that is rolled back", "internal/footprint/footprint.go",
		"t.sum.Reads = append(t.sum.Reads, t.updated.Reads...)", "", cases("undone")},
	{"plain ground: an update that a handler undoes", planner + "planner.go", "p.readUndoneRows()", "", cases("undone")},
	{"plain ground: a view's subqueries", planner + "modify.go", "|| s != t.base ", "", cases("view")},
	{"plain ground: a drawn key is probed", planner + "constraint.go", "p.probeDrawnKey(c, key, columns)", "", cases("assumed")},
	{"plain ground: a later search path", planner + "planner.go", "scope: caller.scope, anyPath: true}", "scope: caller.scope}", cases("path")},
	{"plain ground: a user's cast", planner + "fact.go", "p.isRecast(c.Type, catalog.Assignment)", "false", cases("lookalike")},
	{"plain ground: definitions are read", "internal/footprint/footprint.go", "!Defines(whole)", "false", cases("definition")},
	{"session: a transaction keeps its modes", session + "effects.go", "s.doubtModes(c)", "", cases("characteristic")},

	{"certifier: a commit in flight can be Out", "conflict/check.go", "!mayOvertake || k.checkAsOut(read, write)", "true", certifierTests},
	{"certifier: a Pivot in flight learns of later Outs", "conflict/certifier.go", "c.history.addOut(e)", "_ = e", certifierTests},
	{"certifier: the last to commit can be In", "conflict/check.go", "out != nil && more {", "out != nil && false {", cases("anomaly/late")},
	{"certifier: the last to commit can be Pivot", "conflict/check.go", "reader.horizon > since &&", "false &&", cases("anomaly/doctors")},
	{"certifier: constraint checks see past the snapshot", "conflict/check.go", "k.checkProbes() && k.checkReads()", "k.checkReads()", certifierTests},

	{"session: an autocommit read is certified", session + "actions.go",
		"case txn.CertifyReads:\n\t\tif err := s.certify(); err != nil {", "case txn.CertifyReads:\n\t\tif err := error(nil); err != nil {", cases("anomaly/late")},
	{"session: TRUNCATE and rewrites fail older snapshots", "internal/planning/schema.go", "!= txn.Enforced || p.schemaHeld()", "!= txn.Enforced || true",
		[2]string{"./integration/faults", "Truncate|SchemaNowSays"}},
	{"session: a commit with no answer stays committing", session + "transaction.go", "how == txn.Settle && r.term != nil", "false && r.term != nil",
		[2]string{"./integration/faults", "CountsAgainstLater"}},
	{"session: a replay must give the same answers", "internal/replay/log.go", "c.Ran && digest != c.Digest", "false", [2]string{"./driver", "Replay|Skew"}},
	{"state machine: no commit without certifying", "internal/txn/machine.go", "Commit: to(Certifying, Certify)", "Commit: to(Committing, SendCommit)", machineTests},
	{"state machine: a commit with no answer is settled", "internal/txn/machine.go", "to(Closed, Settle, Forget)", "to(Closed, EndAborted, Forget)", machineTests},

	{"guards: a write with unknown values updates the wide guard", guard + "plan.go", "ids = append(ids, key.wide().stripe(p.Slot))", "", guardTests},
	{"guards: a reader locks the wide guard", guard + "plan.go", "return appendOnce(ids, key.wide())", "return ids", guardTests},
	{"guards: a reader locks its value's guard", guard + "plan.go", "ids = key.guardOf(values).appendStripes(ids)", "_ = values", guardTests},
	{"guards: a reader locks the table's guard", guard + "plan.go", "return appendOnce(ids, key.guardOf(nil))", "return ids", guardTests},
	{"guards: with no key, a reader locks everything", guard + "plan.go", "return appendOnce(ids, everything)", "return append(ids, rowCount-1)", guardTests},
	{"guards: a key serves only the columns that it watches", guard + "layout.go", "columns&^conflict.Columns(k.Watched) == 0", "true", guardTests},
	{"guards: an absent unique key is guarded", guard + "sql.go", `equals + strconv.Itoa(count) +`, `" <= " + strconv.Itoa(count) +`, clusterTests},
	{"guards: a writer's epoch must be current", guard + "sql.go", `" OR epoch" + equals + "$2)`, `" OR true OR epoch" + equals + "$2)`, guardTests},
	{"guards: a short count is an error", guard + "sql.go", `") AS locked)" + equals +`, `") AS locked) <= " +`, clusterTests},
	{"guards: a check that escaped its locks is guarded", "internal/mode/cluster/cluster.go", "tx.ChecksMayBeUndone || isOfSystem(probe)", "isOfSystem(probe)", clusterTests},

	{"presence: the fence checks the token", "internal/presence/locks.go", `" THEN NOT " + try`, `" THEN true OR " + try`, presenceTests},
	{"presence: a fence keeps other modes out", "internal/presence/locks.go", "h.kind == fence && !c.has", "false && !c.has", presenceTests},
	{"presence: a doomed transaction cannot commit", "internal/presence/term.go", "\treturn !t.doomed\n", "\treturn true\n", presenceTests},
	{"presence: a handover waits for commits in flight", "internal/presence/term.go", "t.doomed && t.committing == 0", "t.doomed", presenceTests},
}
