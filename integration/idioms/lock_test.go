package idioms

import (
	"database/sql"
	"fmt"
	"testing"
)

const add = "UPDATE item SET n = n + $2 WHERE id = $1"

func TestARerunTakesNoLockAheadOfTheCallers(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		for _, lock := range []string{"SELECT pg_advisory_xact_lock(1)", "SELECT FROM item WHERE id = 3 FOR UPDATE", "UPDATE item SET n = 0 WHERE id = 3"} {
			f.mustRetry(func(tx *sql.Tx, run int) error {
				f.exec(tx, "SELECT sum(n), random() FROM item")
				// Whoever holds the caller's lock may want any of these rows.
				if f.exec(f.plain, "SELECT FROM item FOR UPDATE NOWAIT"); run == 1 {
					f.exec(f.db, add, 1, 1)
				}
				return f.script(tx, lock, "UPDATE item SET n = n + 1 WHERE id = 1")
			})
		}
	})
}

func TestARerunThatGoesAnotherWayDropsItsUpgrade(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		f.mustRetry(func(tx *sql.Tx, run int) error {
			if f.exec(tx, "SELECT n FROM item WHERE id = 1"); run == 1 {
				f.exec(f.db, add, 1, 1)
				return f.try(tx, add, 1, 1)
			}
			if err := f.try(tx, add, 2, 1); err != nil {
				return err
			}
			return f.try(f.plain, "SELECT FROM item WHERE id = 1 FOR UPDATE NOWAIT")
		})
	})
}

func TestARowThatIsOnlyReadIsNotLocked(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		runs, err := f.retry(func(tx *sql.Tx, run int) error {
			f.exec(tx, "SELECT n FROM item WHERE id = 1")
			if f.want(1, f.plain, "SELECT count(*) FROM (SELECT FROM item WHERE id = 1 FOR UPDATE SKIP LOCKED) s"); run == 1 {
				f.exec(f.db, "UPDATE item SET n = 1 + (SELECT n FROM item WHERE id = 2) WHERE id = 1")
			}
			return f.try(tx, add, 2, 1)
		})
		if f.must(err); runs < 2 {
			f.Fatal("it never lost")
		}
	})
}

func TestACommitLocksNoRowOfAPolledTable(t *testing.T) {
	eachMode(t, `CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN
			PERFORM set_config(''lock_timeout'', ''0'', true); PERFORM FROM tag FOR UPDATE; RETURN NULL; END';
		CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON step INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold();
		INSERT INTO tag DEFAULT VALUES`, func(f *fixture) {
		const poll = "SELECT count(*) FROM (SELECT FROM item WHERE id = 1 FOR UPDATE SKIP LOCKED) s"
		f.want(1, f.db, poll)
		holder, done := f.begin(f.plain), make(chan error, 1)
		f.exec(holder, "SELECT FROM tag FOR UPDATE")
		go func() {
			_, err := f.retry(func(tx *sql.Tx, _ int) error {
				return f.script(tx, "SELECT n FROM item WHERE id = 1", "INSERT INTO step VALUES (1)")
			})
			done <- err
		}()
		f.awaitWaiter(done)
		f.want(1, f.plain, poll)
		f.must(holder.Commit())
		f.must(<-done)
	})
}

func TestATeamLockNeverDeadlocks(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		f.together(4, func(client int) (err error) {
			for i := 0; i < 10 && err == nil; i++ {
				_, err = f.retry(func(tx *sql.Tx, _ int) error {
					err := f.script(tx, firstRead, "SELECT pg_advisory_xact_lock(1)", "SELECT sum(n) FROM item",
						fmt.Sprintf("UPDATE item SET n = n + 1 WHERE id = %d", 1+(client+i)%4))
					if code(err) == "40P01" {
						f.Error(err)
					}
					return err
				})
			}
			return err
		})
		f.want(40, f.plain, "SELECT sum(n) FROM item")
	})
}

// The writer runs on the reader's goroutine, so a wait would never end.
func TestAnIdleReaderHoldsNoWriterUp(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		reader := f.begin(f.db)
		f.want(0, reader, "SELECT sum(n) FROM item")
		for id := range 4 {
			f.exec(f.db, add, id+1, 1)
		}
		f.want(0, reader, "SELECT sum(n) FROM item")
		f.must(reader.Commit())
	})
}

func TestReadersThatStartLikeWritersSeeWholeTransfers(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		const read = "SELECT n FROM item WHERE id = $1"
		audit := func() error {
			tx, err := f.db.BeginTx(f.ctx, nil)
			if err != nil {
				return err
			}
			defer tx.Rollback()
			var n [2]int
			for i := range n {
				if err := tx.QueryRowContext(f.ctx, read, i+1).Scan(&n[i]); err != nil {
					return err
				}
			}
			if n[0]+n[1] != 0 {
				return fmt.Errorf("half a transfer: %v", n)
			}
			return tx.Commit()
		}
		transfer := func(tx *sql.Tx, _ int) error {
			if err := f.try(tx, read, 1); err != nil {
				return err
			}
			return f.script(tx, "UPDATE item SET n = n - 1 WHERE id = 1", "UPDATE item SET n = n + 1 WHERE id = 2")
		}
		f.together(4, func(client int) (err error) {
			for i := 0; i < 20 && err == nil; i++ {
				if client%2 == 0 {
					err = audit()
				} else {
					_, err = f.retry(transfer)
				}
			}
			return err
		})
	})
}

func TestAHelperMayUpdateWhatItsCallerRead(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		tx := f.begin(f.db)
		f.exec(tx, "SELECT n FROM item WHERE id = 1")
		f.exec(f.db, add, 1, 1)
		err := f.try(tx, add, 2, 1)
		if err == nil {
			err = tx.Commit()
		}
		if f.mode == "process" || code(err) != "40001" {
			f.must(err)
		}
	})
}

func TestHeartbeatsDoNotFailTheirJob(t *testing.T) {
	eachMode(t, "", func(f *fixture) {
		const beat = "UPDATE item SET beat = beat + 1 WHERE id = 1"
		tx := f.begin(f.db)
		n := f.number(tx, "SELECT n FROM item WHERE id = 1")
		f.exec(f.db, beat)
		f.exec(f.db, beat)
		f.exec(tx, "UPDATE item SET n = $1 WHERE id = 1", n+1)
		f.must(tx.Commit())
		f.want(3, f.plain, "SELECT n + beat FROM item WHERE id = 1")
	})
}
