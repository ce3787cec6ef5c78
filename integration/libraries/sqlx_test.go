package libraries

import (
	"database/sql"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/unskew/unskew/retry"
)

func (f *fixture) sqlx() *sqlx.DB {
	sqlx.BindDriver("unskew", sqlx.DOLLAR)
	return sqlx.NewDb(f.open(), f.driver)
}

func sqlxLibrary(f *fixture) library {
	db := f.sqlx()
	once := func(fn func(rota) error) error {
		tx, err := db.Beginx()
		if err != nil {
			return err
		}
		defer tx.Rollback()
		err = fn(rota{
			countOnCall: func(ward int64) (n int64, err error) {
				err = tx.Get(&n, tx.Rebind("SELECT count(*) FROM doctors WHERE ward = ? AND on_call"), ward)
				return n, err
			},
			takeOff: func(id int64) error {
				return second(tx.NamedExec("UPDATE doctors SET on_call = false WHERE id = :id", map[string]any{"id": id}))
			},
		})
		if err != nil {
			return err
		}
		return tx.Commit()
	}
	return library{once: once, retried: func(fn func(rota) error) (err error) {
		for range 10 {
			if err = once(fn); !retry.IsRetryable(err) {
				break
			}
		}
		return err
	}}
}

func TestSqlxDoesItsOrdinaryWork(t *testing.T) {
	t.Parallel()
	type doctor struct {
		ID     int64
		Name   string
		Ward   int64
		OnCall bool `db:"on_call"`
	}
	onBothDrivers(t, func(f *fixture) {
		f.createDoctors()
		db := f.sqlx()
		const hire = "INSERT INTO doctors (name, ward, on_call) VALUES (:name, :ward, :on_call)"
		result, err := db.NamedExec(hire, []doctor{{Name: "ann", Ward: 1, OnCall: true}, {Name: "bob", Ward: 2}, {Name: "cy", Ward: 3}})
		f.must(err)
		n, err := result.RowsAffected()
		f.must(err)
		f.want(n, "3")
		f.wantCode(second(db.NamedExec(hire, doctor{Name: "ann"})), "23505")

		query, args, err := sqlx.In("SELECT * FROM doctors WHERE ward IN (?) ORDER BY id", []int{1, 3})
		f.must(err)
		var doctors []doctor
		f.must(db.Select(&doctors, db.Rebind(query), args...))
		f.want(doctors, "[{1 ann 1 true} {3 cy 3 false}]")
		f.wantError(db.Get(&doctor{}, "SELECT * FROM doctors WHERE id = $1", 99), sql.ErrNoRows)

		move, err := db.PrepareNamed("UPDATE doctors SET ward = :ward WHERE name = :name RETURNING id, name")
		f.must(err)
		defer move.Close()
		tx := db.MustBegin()
		defer tx.Rollback()
		moved := map[string]any{}
		f.must(tx.NamedStmt(move).QueryRowx(doctor{Name: "bob", Ward: 9}).MapScan(moved))
		f.want(moved, "map[id:2 name:bob]")
		f.must(tx.Commit())
		f.wantStored("SELECT name FROM doctors WHERE ward = 9", "bob")
	})
}
