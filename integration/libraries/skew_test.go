package libraries

import (
	"errors"
	"testing"

	"github.com/unskew/unskew/retry"
)

// rota is two statements, written with one library, inside one transaction.
type rota struct {
	countOnCall func(ward int64) (int64, error)
	takeOff     func(id int64) error
}

// library runs a transaction once, by the library's own means, or until it
// commits, as docs/libraries.md shows.
type library struct {
	once, retried func(func(rota) error) error
}

var queryLibraries = map[string]func(*fixture) library{
	"GORM":              gormLibrary,
	"sqlx":              sqlxLibrary,
	"ent":               entLibrary,
	"bun":               bunLibrary,
	"sqlc database-sql": sqlcStdLibrary,
	"sqlc pgx":          sqlcPgxLibrary,
	"sqlc wrapped pool": sqlcWrappedLibrary,
}

const whoIsOnCall = "SELECT coalesce(string_agg(name, ' ' ORDER BY id), '') FROM doctors WHERE on_call"

var errLastOnCall = errors.New("nobody else is on call")

// leave takes a doctor off call if the ward has another. It calls meanwhile
// between its read and its write.
func leave(id, ward int64, meanwhile func()) func(rota) error {
	return func(r rota) error {
		n, err := r.countOnCall(ward)
		if err != nil {
			return err
		}
		if meanwhile(); n < 2 {
			return errLastOnCall
		}
		return r.takeOff(id)
	}
}

func TestWriteSkewIsStoppedUnderEveryLibrary(t *testing.T) {
	t.Parallel()
	for name, open := range queryLibraries {
		t.Run(name, func(t *testing.T) {
			onBothDrivers(t, func(f *fixture) {
				f.createDoctors()
				f.must(second(f.plain.Exec(`INSERT INTO doctors VALUES (1, 'ann', 1, true), (2, 'bob', 1, true)`)))
				lib := open(f)
				bobLeaves := func() { f.must(lib.once(leave(2, 1, func() {}))) }

				err := lib.once(leave(1, 1, bobLeaves))
				if f.driver == "pgx" {
					f.must(err)
					f.wantStored(whoIsOnCall, "")
					return
				}
				f.wantCode(err, "40001")
				f.want(retry.IsRetryable(err), "true")
				f.wantStored(whoIsOnCall, "ann")

				// The second run sees that Bob has left.
				f.must(second(f.plain.Exec("UPDATE doctors SET on_call = true")))
				runs := 0
				err = lib.retried(leave(1, 1, func() {
					if runs++; runs == 1 {
						bobLeaves()
					}
				}))
				f.wantError(err, errLastOnCall)
				f.want(runs, "2")
				f.wantStored(whoIsOnCall, "ann")

				f.must(second(f.plain.Exec("UPDATE doctors SET on_call = true")))
				f.must(lib.retried(leave(1, 1, func() {})))
				f.wantStored(whoIsOnCall, "bob")
			})
		})
	}
}

// Replay is off, as it would hide a needless conflict.
func TestWorkOnDifferentWardsCommitsUnderEveryLibrary(t *testing.T) {
	t.Parallel()
	for name, open := range queryLibraries {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, "unskew")
			f.noReplay = true
			f.createDoctors()
			f.must(second(f.plain.Exec(`INSERT INTO doctors VALUES
				(1, 'ann', 1, true), (2, 'bob', 1, true), (3, 'cy', 2, true), (4, 'di', 2, true)`)))
			lib := open(f)
			f.must(lib.once(leave(1, 1, func() { f.must(lib.once(leave(3, 2, func() {}))) })))
			f.wantStored(whoIsOnCall, "bob di")
		})
	}
}
