package main

import (
	"testing"

	"github.com/unskew/unskew/driver"
)

func TestANewTriggerIsInTheNextFootprint(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		const leave = "INSERT INTO leaves VALUES ($1)"
		f.exec(f.db, "CREATE TABLE leaves (name text PRIMARY KEY)", `CREATE FUNCTION leave() RETURNS trigger LANGUAGE plpgsql AS $$
			BEGIN UPDATE doctors SET on_call = false WHERE name = NEW.name; RETURN NEW; END $$`, countOnCall)
		f.must(f.finish(f.begin(f.db), leave, "cy"))
		f.exec(f.db, "CREATE TRIGGER leave AFTER INSERT ON leaves FOR EACH ROW EXECUTE FUNCTION leave()")
		f.wantSkewStopped(countOnCall, leave)
	})
}

func TestARenameOfAViewsTableIsInTheNextFootprint(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		const read = "SELECT count(*) FROM rota"
		f.exec(f.db, "CREATE TABLE spare (LIKE doctors INCLUDING ALL)", "INSERT INTO spare SELECT * FROM doctors",
			"CREATE VIEW rota AS SELECT name FROM spare WHERE on_call", read)
		f.must(f.finish(f.begin(f.db), takeOff, "cy"))
		f.commit("ALTER TABLE doctors RENAME TO old", "ALTER TABLE spare RENAME TO doctors", "ALTER TABLE old RENAME TO spare")
		f.wantSkewStopped(read, takeOff)
	})
}

// A plain connection stands for another process, of which this one hears nothing.
func TestASwapBySetSchemaUnderASnapshotFailsAClusterReader(t *testing.T) {
	const swap = `ALTER TABLE doctors SET SCHEMA aside; ALTER TABLE spare.doctors SET SCHEMA public;
		ALTER TABLE aside.doctors SET SCHEMA spare;`
	for name, earlier := range map[string]string{"once": "SELECT", "there and back": swap} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, driver.ModeCluster)
			f.exec(f.plain, "CREATE SCHEMA aside; CREATE SCHEMA spare; CREATE TABLE spare.doctors (LIKE doctors INCLUDING ALL)")
			for range 2 { // so that nothing is left to arm, which would refresh the catalog
				f.commit(readCounter, countOnCall)
			}
			f.exec(f.plain, earlier)
			reader := f.begin(f.db)
			f.exec(reader, readCounter)
			f.exec(f.plain, swap+increment)
			f.wantCode(f.finish(reader, countOnCall), "40001")
		})
	}
}
