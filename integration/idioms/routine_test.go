package idioms

import (
	"database/sql"
	"testing"
)

const routines = `
	CREATE FUNCTION bump(k int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN LOOP
		UPDATE item SET n = n + 1 WHERE id = k;
		IF found THEN RETURN; END IF;
		BEGIN INSERT INTO item VALUES (k, 1); RETURN; EXCEPTION WHEN unique_violation THEN END;
	END LOOP; END $$;
	CREATE FUNCTION bump_dynamic(k int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SELECT bump(' || k || ')'; END $$;
	CREATE FUNCTION bump_stubborn(k int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN LOOP
		BEGIN INSERT INTO item VALUES (k, 1) ON CONFLICT (id) DO UPDATE SET n = item.n + 1; RETURN;
		EXCEPTION WHEN OTHERS THEN PERFORM pg_sleep(0.01); END;
	END LOOP; END $$;
	CREATE FUNCTION import(rows int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN FOR i IN 1..rows LOOP
		BEGIN INSERT INTO item VALUES (1); EXCEPTION WHEN unique_violation THEN PERFORM pg_sleep(0.01); END;
	END LOOP; END $$;
	CREATE FUNCTION run(query text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
		EXECUTE query; UPDATE item SET n = n + 1 WHERE id = 1;
	END $$;`

func TestARoutineThatTriesAgainEnds(t *testing.T) {
	eachMode(t, routines, func(f *fixture) {
		id := 10
		race := func(db *sql.DB, work func() error) error {
			id++
			holder := f.begin(db)
			f.exec(holder, "SELECT bump($1)", id)
			return f.behind(holder, work)
		}
		for _, call := range []string{"SELECT bump($1)", "SELECT bump_dynamic($1)", "SELECT bump_stubborn($1)"} {
			f.must(race(f.plain, func() error { return f.try(f.db, call, id) }))
			f.want(2, f.plain, "SELECT n FROM item WHERE id = $1", id)
		}
		bump := func(tx *sql.Tx, _ int) error {
			if err := f.try(tx, noReplay); err != nil {
				return err
			}
			return f.try(tx, "SELECT bump($1)", id)
		}
		f.must(race(f.db, func() error { _, err := f.retry(bump); return err }))
		f.want(2, f.plain, "SELECT n FROM item WHERE id = $1", id)

		tx := f.begin(f.db)
		f.wantStale(race(f.db, func() error { return bump(tx, 1) }))
		f.must(tx.Rollback())
	})
}

func TestALongRoutineIsLeftToEnd(t *testing.T) {
	eachMode(t, routines, func(f *fixture) {
		tx := f.begin(f.db)
		f.exec(tx, noReplay)
		f.exec(f.plain, "UPDATE item SET beat = 1 WHERE id = 2")
		f.exec(tx, "SELECT import(130)")
		f.must(tx.Rollback())
	})
}

func TestDynamicSQLRunsAgainUnlessItLeftEffects(t *testing.T) {
	eachMode(t, routines+`CREATE EXTENSION dblink; CREATE TABLE job (query text);
		INSERT INTO job VALUES ('SELECT pg_advisory_lock(7)');
		CREATE FUNCTION report() RETURNS text[] LANGUAGE sql AS 'SELECT dblink_get_connections()'`, func(f *fixture) {
		conn, err := f.db.Conn(f.ctx)
		f.must(err)
		defer conn.Close()
		for call, want := range map[string]string{
			"SELECT run('SELECT 1')":                        "",
			"SELECT run('SELECT pg_advisory_xact_lock(7)')": "",
			"SELECT run('SELECT pg_advisory_lock(7)')":      "40001",
			"SELECT run(query) FROM job":                    "40001",
			"SELECT run('SELECT report()')":                 "40001",
		} {
			if f.mode == "locking" {
				want = "" // it waits, and has no need to run again
			}
			holder := f.begin(f.plain)
			f.exec(holder, "UPDATE item SET n = 0 WHERE id = 1")
			if err := f.behind(holder, func() error { return f.try(conn, call) }); code(err) != want {
				f.Errorf("%s gave %v, want SQLSTATE %q", call, err, want)
			}
			f.exec(conn, "SELECT pg_advisory_unlock(7)")
			f.want(1, f.plain, "SELECT pg_try_advisory_xact_lock(7)::int")
		}
	})
}
