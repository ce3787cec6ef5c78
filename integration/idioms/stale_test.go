package idioms

import (
	"database/sql"
	"errors"
	"fmt"
	"testing"
)

const (
	firstRead = "SELECT n FROM item WHERE id = 4"
	// noReplay also takes the snapshot, and gives another answer each time.
	noReplay = "SELECT random()"
)

func TestARowBehindADuplicateIsFound(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		for _, c := range []struct{ insert, find, code string }{
			{"INSERT INTO tag (name) VALUES ('go')", "SELECT id FROM tag WHERE name = 'go'", "23505"},
			{"INSERT INTO email VALUES ('Ann')", "SELECT 1 FROM email WHERE lower(address) = 'ann'", "23505"},
			{"INSERT INTO slot VALUES ('[1,5)')", "SELECT 1 FROM slot WHERE during && '[1,5)'", "23P01"},
		} {
			getOrCreate := func(tx *sql.Tx) error {
				if err := f.script(tx, "SAVEPOINT s", c.insert); code(err) != c.code {
					return fmt.Errorf("the insert gave %w", err)
				}
				if f.try(tx, "ROLLBACK TO s") != nil || tx.QueryRowContext(f.ctx, c.find).Scan(new(int)) != nil {
					return errors.New("an error of the caller's own")
				}
				return nil
			}
			for _, rival := range []*sql.DB{f.db, f.plain} {
				f.exec(f.plain, "DELETE FROM tag; DELETE FROM email; DELETE FROM slot")
				f.mustRetry(func(tx *sql.Tx, run int) error {
					if f.exec(tx, noReplay); run == 1 {
						f.exec(rival, c.insert)
					}
					return getOrCreate(tx)
				})

				f.exec(f.plain, "DELETE FROM tag; DELETE FROM email; DELETE FROM slot")
				tx := f.begin(f.db)
				f.exec(tx, firstRead)
				f.exec(rival, c.insert)
				f.must(getOrCreate(tx))
				f.must(tx.Commit())
			}
		}
	})
}

func TestACallersLoopOnADuplicateEnds(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		// The rival's row comes from a subtransaction, which no snapshot lists.
		for insert, find := range map[string]string{
			"INSERT INTO tag (name) VALUES ('go')": "SELECT id FROM tag WHERE name = 'go'",
			"INSERT INTO email VALUES ('ann')":     "SELECT 1 FROM email WHERE lower(address) = 'ann'",
		} {
			rival, tx := f.begin(f.plain), f.begin(f.db)
			f.must(f.script(rival, "SAVEPOINT s", insert))
			f.exec(f.plain, "UPDATE item SET beat = beat + 1")
			f.exec(tx, noReplay)
			f.must(rival.Commit())
			err := sql.ErrNoRows
			for errors.Is(err, sql.ErrNoRows) {
				if err = f.script(tx, "SAVEPOINT s", insert); code(err) == "23505" {
					f.exec(tx, "ROLLBACK TO s")
					err = tx.QueryRowContext(f.ctx, find).Scan(new(int))
				}
			}
			f.wantStale(err)
			f.must(tx.Rollback())
		}
	})
}

func TestANewParentIsFound(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		id := 10
		for _, child := range []string{"INSERT INTO part (item) VALUES ($1)", "INSERT INTO late VALUES ($1)"} {
			for _, rival := range []*sql.DB{f.db, f.plain} {
				adopt := func(tx *sql.Tx, first string, fresh bool) error {
					if f.exec(tx, first); fresh {
						id++
						f.exec(rival, "INSERT INTO item VALUES ($1)", id)
					}
					return f.try(tx, child, id)
				}
				f.mustRetry(func(tx *sql.Tx, run int) error { return adopt(tx, noReplay, run == 1) })
				once := func(first string) error {
					tx := f.begin(f.db)
					return errors.Join(adopt(tx, first, true), onlyIfOpen(tx.Commit()))
				}
				f.must(once(firstRead))
				f.wantStale(once(noReplay))
			}
		}
		children := 8
		if f.moving {
			children = 12
		}
		f.want(children, f.plain, "SELECT (SELECT count(*) FROM part) + count(*) FROM late")
	})
}

// onlyIfOpen drops the error of a COMMIT that merely follows a failure.
func onlyIfOpen(err error) error {
	if code(err) == "" {
		return nil
	}
	return err
}

func TestANewChildIsDeletedWithItsParent(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		f.mustRetry(func(tx *sql.Tx, run int) error {
			if f.exec(tx, noReplay); run == 1 {
				f.exec(f.plain, "INSERT INTO part (item) VALUES (1)")
			}
			return f.script(tx, "DELETE FROM part WHERE item = 1", "DELETE FROM item WHERE id = 1")
		})
	})
}

func TestAMigrationStepRunsOnce(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		for n, step := range []string{
			"CREATE TABLE made (id int)", "ALTER TABLE made ADD x int", "CREATE INDEX by_x ON made (x)", "CREATE SCHEMA other",
			"CREATE TYPE mood AS ENUM ()", "CREATE FUNCTION one() RETURNS int RETURN 1",
			"ALTER TABLE made ADD CONSTRAINT positive CHECK (id > 0)", "ALTER TABLE made DROP x", "DROP TABLE made",
		} {
			migrate := func(tx *sql.Tx) error {
				var done bool
				err := f.try(tx, "SELECT pg_advisory_xact_lock(1)")
				if err == nil {
					err = tx.QueryRowContext(f.ctx, "SELECT count(*) > 0 FROM step WHERE n = $1", n).Scan(&done)
				}
				if err != nil || done {
					return err
				}
				return f.script(tx, step, fmt.Sprintf("INSERT INTO step VALUES (%d)", n))
			}
			f.mustRetry(func(tx *sql.Tx, run int) error {
				if f.exec(tx, "SELECT current_schema()"); run == 1 {
					f.mustRetry(func(rival *sql.Tx, _ int) error { return migrate(rival) })
				}
				return migrate(tx)
			})
		}
	})
}

func TestGenuineErrorsComeBackAsThemselves(t *testing.T) {
	eachMode(t, "INSERT INTO part (item) VALUES (2); INSERT INTO tag (name) VALUES ('go')", func(f *fixture) {
		for query, want := range map[string]string{
			"INSERT INTO part (item) VALUES (99)":                                 "23503",
			"INSERT INTO part (item) VALUES (1), (99)":                            "23503",
			"INSERT INTO part (item) SELECT 99 + txid_current() % 1000 FROM item": "23503",
			"DELETE FROM item WHERE id = 2":                                       "23503",
			"INSERT INTO item VALUES (1)":                                         "23505",
			"CREATE TABLE item ()":                                                "42P07",
			"ALTER TABLE tag ADD name text":                                       "42701",
		} {
			amidWrites := func(tx *sql.Tx, _ int) error {
				f.exec(tx, noReplay)
				f.exec(f.db, "UPDATE item SET beat = beat + 1 WHERE id = 1")
				return f.try(tx, query)
			}
			tx := f.begin(f.db)
			f.wantCode(amidWrites(tx, 1), want)
			f.must(tx.Rollback())
			runs, err := f.retry(amidWrites)
			if f.wantCode(err, want); runs > 4 {
				f.Errorf("%s ran %d times", query, runs)
			}
			f.wantCode(f.try(f.db, query), want)
		}

		// The snapshot has the row, if not its latest version.
		tx := f.begin(f.db)
		f.exec(tx, noReplay)
		f.exec(f.plain, "UPDATE tag SET uses = 1")
		f.wantCode(f.script(tx, "SAVEPOINT s", "INSERT INTO tag (name) VALUES ('go')"), "23505")
		f.exec(tx, "ROLLBACK TO s")
		f.want(1, tx, "SELECT id FROM tag WHERE name = 'go'")
		f.must(tx.Rollback())
	})
}
