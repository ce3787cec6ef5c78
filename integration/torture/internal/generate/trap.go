package generate

import (
	"fmt"
	"strings"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// trap replaces parts of an overtaking schedule with ones that are known to go wrong
// at READ COMMITTED. Drawn one by one, they would seldom come together. With nothing
// during it, the second transaction commits straight after the first's opening.
func (w *writer) trap(before, during, after, second []schedule.Step) (_, _, _, _ []schedule.Step) {
	names := strings.NewReplacer("<t>", w.focus.name, "<k>", fmt.Sprint(1+w.favourite), "<j>", fmt.Sprint(1+(w.favourite+1)%seededRows),
		"<lock>", w.strength(), "<peek>", w.schema.name("peek"), "<twice>", w.schema.name("twice"), "<note>", w.schema.name("note"))
	steps := func(statements ...string) (all []schedule.Step) {
		for _, sql := range statements {
			step := schedule.Exec(names.Replace(sql))
			if strings.HasPrefix(sql, "SELECT") || strings.HasPrefix(sql, "WITH") || strings.HasPrefix(sql, "FETCH") {
				step.Op = schedule.OpQuery
			}
			if !strings.Contains(sql, "ORDER BY") {
				step = step.Unordered()
			}
			all = append(all, step)
		}
		return all
	}
	const (
		look, lock = "SELECT n FROM <t> WHERE id = <k>", "SELECT id FROM <t> WHERE id = <k><lock>"
		bump       = "UPDATE <t> SET n = n + 1 WHERE id = <k>"
		bumpOther  = "UPDATE <t> SET n = n + 1 WHERE id = <j>"
		set        = "UPDATE <t> SET n = 3 WHERE id = <k>"
		setOther   = "UPDATE <t> SET n = 3 WHERE id = <j>"
		remove     = "DELETE FROM <t> WHERE id = <k>"
	)
	orNothing := ""
	if w.focus.keyed {
		orNothing = " ON CONFLICT (id) DO NOTHING"
	}
	asWriter := func(statements ...string) []schedule.Step {
		return append([]schedule.Step{w.aside()}, steps(statements...)...)
	}
	switch w.IntN(17) {
	case 0: // a lost update
		return asWriter(look), steps("UPDATE <t> SET n = 0 WHERE id " + pick(w.dice, "=", "<=", ">=") + " <k>"), nil, steps(set)
	case 1: // a lock that does not hold to the end, or not against every update
		held := pick(w.dice, []string{"SAVEPOINT trap", look + "<lock>", "ROLLBACK TO trap", "RELEASE trap"}, []string{look + " FOR KEY SHARE"})
		return steps(held...), nil, steps(look), steps(bump)
	case 2: // a row that comes back under its key
		return before, steps(pick(w.dice, look+"<lock>", bump, remove)), after, pick(w.dice, w.reinsert, w.swap)()
	case 3: // a row that comes to match
		return before, steps(pick(w.dice, "SELECT id FROM <t> WHERE n < 3<lock>", "UPDATE <t> SET b = NULL WHERE n = 3")), nil, steps(set, "UPDATE <t> SET n = 3 - n WHERE id = <j>")
	case 4: // rows that are sorted before they are locked
		return before, steps("SELECT n, id FROM <t> WHERE " + pick(w.dice, "true", "id IN (1, 2, 3)") + " ORDER BY n, id<lock>"), nil, steps("UPDATE <t> SET n = 2 - n")
	case 5: // a recheck against an older view of other rows
		return pick(w.dice, nil, before), steps(pick(w.dice, "SELECT n, (SELECT sum(n) FROM <t> WHERE id = <j>) FROM <t> WHERE id = <k><lock>",
			"SELECT l.m FROM <t> AS x, LATERAL (SELECT x.n AS m OFFSET 0) AS l WHERE x.id = <k><lock> OF x",
			"UPDATE <t> SET n = n + (SELECT coalesce(sum(n), 0) FROM <t> WHERE id = <j>) WHERE id = <k>")), pick(w.dice, nil, steps(look)), pick(w.dice, steps(bump, bumpOther), steps(set, setOther))
	case 6: // a recheck that takes a row which had no match to have none still
		const unmatched = " WHERE id = <k> AND NOT EXISTS (SELECT FROM <t> AS y WHERE y.id = <j> AND y.id = x.n - 5 + <j>)"
		return before, steps(pick(w.dice, "SELECT n FROM <t> AS x"+unmatched+"<lock>", "UPDATE <t> AS x SET b = NULL"+unmatched)), nil, steps("UPDATE <t> SET n = 5, ref = NULL WHERE id = <k>")
	case 7: // a function that reads on both sides of a wait
		call := pick(w.dice, "", "WITH a AS ("+w.aside().SQL+") ") + "SELECT <twice>(<k>)"
		return pick(w.dice, nil, before), steps(call), nil, steps("SELECT pg_advisory_xact_lock(1)::text", set, setOther)
	case 8: // a trigger that reads at the commit
		return append(steps("INSERT INTO <note> VALUES (<k>)"), steps(look)...), nil, nil, steps(bump, bumpOther)
	case 9: // a cursor that reads when it is fetched
		return asWriter("DECLARE late CURSOR FOR SELECT n::text || <peek>(<k>) FROM <t> WHERE id = <k>" + pick(w.dice, "", "<lock>")),
			nil, steps("FETCH ALL FROM late"), steps(bump, bumpOther)
	case 10: // a check that sees a key come or go
		const add = "INSERT INTO <t> (id) VALUES (4)"
		insert := pick(w.dice, steps(add + orNothing)[0], steps(add)[0].Tried())
		return asWriter(pick(w.dice, look, "SELECT n FROM <t> WHERE id = 4")), []schedule.Step{insert}, after, steps(bump, add)
	case 11: // a lock that comes between two reads
		return asWriter(look), steps(lock), steps(look), steps(set)
	case 12: // a row that an insert stepped round
		return steps("INSERT INTO <t> (id) VALUES (<k>)" + orNothing), nil, steps(look), steps(remove)
	case 13: // a lock that a handler frees
		return steps("SELECT " + w.schema.name("caught") + "(<k>)"), nil, steps(look), steps(bump)
	case 14: // an error that comes of a row's older version
		failing := steps("UPDATE <t> SET id = CASE WHEN id = <j> AND n < 3 THEN NULL ELSE id END")[0].Tried()
		return asWriter(), []schedule.Step{failing}, steps(look), steps(set, setOther)
	case 15: // a lock by a key that is not unique
		rows := "SELECT id FROM " + w.schema.name("aside") + " WHERE id = 2"
		return steps(rows + "<lock>"), nil, steps(rows), steps("INSERT INTO " + w.schema.name("aside") + " VALUES (2)")
	}
	// An error that tells of a later commit.
	failing := steps("UPDATE <t> SET id = CASE WHEN n = 3 THEN NULL ELSE id END WHERE id = <k>")[0].Tried()
	return asWriter("SELECT n FROM <t> WHERE id = <j>"), []schedule.Step{failing}, after, steps(set, bumpOther)
}
