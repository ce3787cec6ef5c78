// Package cases holds the transactions that every mode is tested on.
package cases

import (
	"slices"

	"github.com/unskew/unskew/integration/internal/schedule"
)

type (
	step   = schedule.Step
	answer = schedule.Answer
)

var (
	query = schedule.Query
	exec  = schedule.Exec
)

// All returns every case, named group/case.
func All() []schedule.Case {
	return slices.Concat(
		group("anomaly", anomalies()),
		group("classic", classics()),
		group("disjoint", disjoint()),
		group("statement", statements()),
		group("name", names()),
		group("hidden", hiddenWork()),
		group("dynamic", dynamicSQL()),
		group("staging", staging()),
		group("value", values()),
		group("sharpen", sharpened()),
		group("constraint", constraints()),
		group("control", control()),
		group("schema", schemaChanges()),
		group("undone", undoneWrites()),
		group("view", viewWrites()),
		group("assumed", assumedValues()),
		group("path", latePaths()),
		group("lookalike", lookalikes()),
		group("implicit", implicitWork()),
		group("characteristic", characteristics()),
		group("definition", definitions()),
		group("migration", migrations()),
		group("unseen", unseenWork()),
		group("ordinary", ordinary()),
		group("moving", movingSnapshots()),
		group("keylock", keyLocks()),
	)
}

func group(name string, cases []schedule.Case) []schedule.Case {
	for i := range cases {
		cases[i].Name = name + "/" + cases[i].Name
	}
	return cases
}

func tx(steps ...step) schedule.Txn { return schedule.Txn{Steps: steps} }

func bare(steps ...step) schedule.Txn { return schedule.Txn{Steps: steps, Bare: true} }

func txns(all ...schedule.Txn) []schedule.Txn { return all }

func steps(all ...step) []step { return all }

// Most cases use these tables.
const (
	baseSchema = `
		CREATE TABLE flag (id int PRIMARY KEY, up int NOT NULL);
		CREATE TABLE item (id int PRIMARY KEY, owner text, v int NOT NULL DEFAULT 0);`
	baseSeed = `
		INSERT INTO flag VALUES (1, 0);
		INSERT INTO item VALUES (1, 'ann', 10), (2, 'bob', 20);`
)

var (
	readFlag  = query("SELECT up FROM flag WHERE id = 1")
	raiseFlag = exec("UPDATE flag SET up = 1 WHERE id = 1")
	readItem  = query("SELECT v FROM item WHERE id = 1")
	writeItem = exec("UPDATE item SET v = v + 1 WHERE id = 1")
)

// edge tests whether one read is seen to overlap one write. A does the read and
// raises a flag; B reads the flag and does the write. B always comes before A, so
// the two form a cycle exactly if A's read overlaps B's write. Nobody
// can see the flag or wait for it before A commits, so it goes with the COMMIT.
//
// Keep one side plain: a footprint that is too wide would hide one too narrow.
type edge struct {
	name         string
	schema, seed string // added to the base
	read, write  []step // by default readItem and writeItem
	// The statements that set up the reader's and the writer's connection.
	readerSession, writerSession []string
	unstable                     []string
	migration                    *schedule.Migration
	altersTables, beyondNative   bool
}

// overlaps is the case in which they do, so that one transaction has to lose.
func (e edge) overlaps() schedule.Case {
	if e.read == nil {
		e.read = steps(readItem)
	}
	if e.write == nil {
		e.write = steps(writeItem)
	}
	return schedule.Case{
		Name:   e.name,
		Schema: baseSchema + e.schema,
		Seed:   baseSeed + e.seed,
		Txns: txns(
			schedule.Txn{Session: e.readerSession, Steps: slices.Concat(e.read, steps(raiseFlag.Glued()))},
			schedule.Txn{Session: e.writerSession, Steps: slices.Concat(steps(readFlag), e.write)},
		),
		Unstable:     e.unstable,
		Migration:    e.migration,
		AltersTables: e.altersTables,
		BeyondNative: e.beyondNative,
	}
}

// misses is the case in which they do not, so that both have to commit.
func (e edge) misses() schedule.Case {
	c := e.overlaps()
	c.MustCommit = true
	return c
}

// trigger is the DDL for a PL/pgSQL row trigger, such as "AFTER INSERT ON item".
func trigger(when, body string) string {
	return triggerFunction(body) + "CREATE TRIGGER fire " + when + " FOR EACH ROW EXECUTE FUNCTION fire();"
}

func triggerFunction(body string) string {
	return "CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN " + body + "; RETURN NEW; END $$;"
}
