package main

const (
	planner = "analyzer/internal/planner/"
	session = "internal/session/"
	guard   = "internal/guard/"
	follow  = "conflict/moving.go"
	moving  = "internal/mode/process/moving.go"
	locking = "internal/mode/locking/"
	chains  = "internal/keylock/chain.go"

	torturePackage = "./integration/torture"
)

func cases(pattern string) [2]string {
	return [2]string{"./integration", "ProcessModeInEveryInterleaving/" + pattern}
}

func idioms(pattern string) [2]string { return [2]string{"./integration/idioms", pattern} }

var (
	tortureTests     = [2]string{torturePackage, "-part schedules -seed 1 -contended 100 -sample 0 -per-schema 80 -schedules 10000"}
	lockingTests     = [2]string{torturePackage, "-mode locking -part schedules -seed 1 -contended 100 -sample 0 -per-schema 80 -schedules 4000"}
	lockingHistories = [2]string{torturePackage, "-mode locking -part histories -seed 1 -transactions 50000"}
	editionTests     = [2]string{"./integration/fleet", "AnotherProcessHasChanged"}
	keylockTests     = [2]string{"./internal/keylock", "Meet"}
	certifierTests   = [2]string{"./conflict", "."}
	machineTests     = [2]string{"./internal/txn", "."}
	guardTests       = [2]string{"./internal/guard", "."}
	clusterTests     = [2]string{"./driver", "Cluster|Guard"}
	presenceTests    = [2]string{"./internal/presence", "."}
)

var mutations = []mutation{
	{"widening: what is not understood touches every table", "analyzer/internal/planned/widest.go",
		`= everything, "", nil`, `= template.Template{}, "", nil`, cases("hidden/dynamic")},
	{"widening: a comparison with NULL", planner + "predicate.go",
		"return nil, value // under transform_null_equals", "return f, value //", cases("value/transform")},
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

	{"moving: a torn answer is refused", follow,
		"case held.read != nil", "case false && held.read != nil", tortureTests},
	{"moving: an overlapped answer is not taken", follow,
		"blurred && !s.oneSnapshot", "false && blurred && !s.oneSnapshot", tortureTests},
	{"moving: a write counts as a read", follow,
		"if write.Manner != Inserts {", "if false {", tortureTests},
	{"moving: a sealing read is of whole rows", follow,
		"if read.Manner == Seals", "if false && read.Manner == Seals", tortureTests},
	{"moving: a constraint check is followed", follow,
		"s.meet(&f.Probes[i], true)", "_ = i", tortureTests},
	{"moving: a recheck sees past its snapshot", follow,
		"rechecked: view == Rechecked", "rechecked: false", tortureTests},
	{"moving: an overlapped query blurs the snapshot", follow,
		"moved, until = interval{t.sent, now}, now", "_ = now", certifierTests},
	{"moving: a routine takes many snapshots", moving,
		"return conflict.ManySnapshots", "return conflict.OneSnapshot", tortureTests},
	{"moving: deferred triggers run before the check", moving,
		"!r.Tx.Traits.Has(stmt.Defers|stmt.DefersChecks)", "true", tortureTests},
	{"moving: a cursor reads when it is fetched", moving,
		"f.Add(r.late)", "_ = f", tortureTests},
	{"moving: an error is an answer", moving,
		"case failure == nil || r.Tx.Footprint.InSavepoint():", "case failure != nil: return nil; case failure == nil:", tortureTests},
	{"moving: an error frees its statement's locks", moving,
		"footprint.Unlock(*f)", "_ = f", tortureTests},
	{"moving: ROLLBACK TO frees locks", "internal/footprint/footprint.go",
		"reads[i].Locked, reads[i].Manner = 0, 0", "_ = i", tortureTests},
	{"moving: a statement is undone before it repeats", session + "repeat.go",
		`if u.to == "" {`, "if true {", tortureTests},
	{"moving: settings and savepoints are carried over", session + "reopen.go",
		"if carries(c) {", "if false && carries(c) {", idioms("KeepsItsState")},
	{"moving: streamed rows are followed", moving,
		"IsNewer()); v.Fit != conflict.Fits", "IsNewer()); false && v.Fit != conflict.Fits", idioms("StreamedAnswer")},
	{"moving: a run that cannot switch unseen stays", moving,
		"case !r.Session.CanReopen()", "case false", idioms("ClockStands")},
	{"moving: a run that asks for a level keeps it", session + "reopen.go",
		"|| asked == stmt.On", "|| false", idioms("AskingForASnapshot")},

	{"locks: FOR KEY SHARE is too weak", planner + "lock.go",
		"clause.GetStrength() != pg_query.LockClauseStrength_LCS_FORKEYSHARE", "true", tortureTests},
	{"locks: a query picks rows before it locks them", planner + "lock.go",
		"picked[s] = s.columns | conflict.Existence", "picked[s] = conflict.Existence", tortureTests},
	{"locks: a write picks rows before it locks them", planner + "lock.go",
		"s.locked = ^(s.columns | conflict.Existence)", "s.locked = conflict.AllColumns", tortureTests},
	{"locks: rows are sorted before they are locked", planner + "lock.go",
		"len(q.GetSortClause()) > 0", "false", tortureTests},
	{"locks: no row is not a locked row", "analyzer/internal/template/template.go",
		"a.Seal.apply(&access, x.Outcome)", "a.Seal.apply(&access, stmt.Outcome{Rows: max(1, x.Outcome.Rows)})", tortureTests},
	{"locks: DO NOTHING locks no row", planner + "constraint.go",
		"probed, !c.stepsRound", "probed, true || !c.stepsRound", tortureTests},
	{"locks: a cursor or a handler may not keep them", planner + "lock.go",
		"!p.result.Traits.Has(stmt.CatchesErrors|stmt.OpensCursor)", "true", tortureTests},
	{"locks: only a unique key seals", planner + "lock.go",
		"index.Unique && index.Valid", "index.Valid", tortureTests},
	{"locks: a recheck keeps a lateral item's row", planner + "from.go",
		"if lateral {\n\t\t\tp.useAll", "if false && lateral {\n\t\t\tp.useAll", tortureTests},
	{"locks: a check may run on the older row", planner + "lock.go",
		"repeats := p.repeatsEffects ||", "repeats :=", cases("moving/CHECK")},

	{"session: an autocommit read is certified", session + "actions.go",
		"case txn.CertifyReads:\n\t\tif err := s.certify(); err != nil {", "case txn.CertifyReads:\n\t\tif err := error(nil); err != nil {", cases("anomaly/late")},
	{"session: TRUNCATE and rewrites fail older snapshots", "internal/planning/schema.go", "!= txn.Enforced || p.schemaHeld()", "!= txn.Enforced || true",
		[2]string{"./integration/faults", "Truncate|SchemaNowSays"}},
	{"session: a commit with no answer stays committing", session + "transaction.go", "how == txn.Settle && r.term != nil", "false && r.term != nil",
		[2]string{"./integration/faults", "CountsAgainstLater"}},
	{"session: a replay must give the same answers", "internal/replay/log.go", "digest == c.Digest || c.Relocked", "true", [2]string{"./driver", "Replay|Skew"}},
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
	{"guards: a check that escaped its locks is guarded", "internal/mode/cluster/cluster.go", "tx.ChecksMayBeUndone || footprint.OfSystem(probe)", "footprint.OfSystem(probe)", clusterTests},

	{"locking: a write takes locks", locking + "commit.go", "r.appendWrites(r.scratch[:0], r.Schema.Peek(), f.Writes), nil", "nil, nil", lockingTests},
	{"locking: a read takes locks", locking + "reads.go", "\t\teach(a, probe)\n", "\t\t_ = each\n", lockingTests},
	{"locking: a write shares its table", chains, "database.readLock(), t.node.readLock());", "database.readLock());", lockingTests},
	{"locking: a write shares its values", chains, "if at > 0 {\n\t\t\t\tdst = append(dst, n.readLock())", "if false {\n\t\t\t\tdst = append(dst, n.readLock())", lockingHistories},
	{"locking: a write takes the node where it ends", chains, "at == depth && !end", "false", lockingTests},
	{"locking: a write takes its rows' columns", chains, "n.writeLock().Exclusive()); written != 0;", "n.writeLock().Exclusive()); false;", lockingHistories},
	{"locking: a write takes its rows", chains, "for dst = append(dst, n.writeLock().Exclusive()); written", "for ; written", keylockTests},
	{"locking: a write shares the database", chains, "database.readLock(), t.node.readLock())", "t.node.readLock())", keylockTests},
	{"locking: a read shares the nodes above", chains, "case at < depth:\n\t\t\tdst = append(dst, n.writeLock())", "case at < depth:", keylockTests},
	{"locking: a schema change ends the editions", locking + "definitions.go", "err != nil || !waits {", "err != nil || waits || true {", editionTests},
	{"locking: a writer checks its indexes", locking + "definitions.go", "if oids == nil {", "if true {", editionTests},

	{"presence: the fence checks the token", "internal/presence/locks.go", `" THEN NOT " + try`, `" THEN true OR " + try`, presenceTests},
	{"presence: a fence keeps other modes out", "internal/presence/locks.go", "h.kind == fence && !c.has", "false && !c.has", presenceTests},
	{"presence: a doomed transaction cannot commit", "internal/presence/term.go", "\treturn !t.doomed\n", "\treturn true\n", presenceTests},
	{"presence: a handover waits for commits in flight", "internal/presence/term.go", "t.doomed && t.committing == 0", "t.doomed", presenceTests},
}
