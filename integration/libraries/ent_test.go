package libraries

import (
	"context"
	"database/sql"
	"testing"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"

	"github.com/unskew/unskew/integration/libraries/internal/ent"
	"github.com/unskew/unskew/integration/libraries/internal/ent/doctor"
	"github.com/unskew/unskew/retry"
)

func entClient(db *sql.DB) *ent.Client {
	return ent.NewClient(ent.Driver(entsql.OpenDB(dialect.Postgres, db)))
}

// inTx keeps ent from beginning a transaction of its own.
type inTx struct{ dialect.Driver }

func (d inTx) Tx(context.Context) (dialect.Tx, error) { return dialect.NopTx(d), nil }

func entLibrary(f *fixture) library {
	ctx, db := f.Context(), f.open()
	on := func(client *ent.Client) rota {
		return rota{
			countOnCall: func(ward int64) (int64, error) {
				n, err := client.Doctor.Query().Where(doctor.Ward(int(ward)), doctor.OnCall(true)).Count(ctx)
				return int64(n), err
			},
			takeOff: func(id int64) error { return client.Doctor.UpdateOneID(int(id)).SetOnCall(false).Exec(ctx) },
		}
	}
	return library{
		once: func(fn func(rota) error) error {
			tx, err := entClient(db).Tx(ctx)
			if err != nil {
				return err
			}
			defer func() { _ = tx.Rollback() }()
			if err := fn(on(tx.Client())); err != nil {
				return err
			}
			return tx.Commit()
		},
		retried: func(fn func(rota) error) error {
			return retry.Tx(ctx, db, nil, func(tx *sql.Tx) error {
				conn := entsql.NewDriver(dialect.Postgres, entsql.Conn{ExecQuerier: tx})
				return fn(on(ent.NewClient(ent.Driver(inTx{conn}))))
			})
		},
	}
}

func TestEntDoesItsOrdinaryWork(t *testing.T) {
	t.Parallel()
	onBothDrivers(t, func(f *fixture) {
		ctx, client := f.Context(), entClient(f.open())
		for range 2 { // the second time, it inspects what the first made
			f.must(client.Schema.Create(ctx))
		}
		hire := func(name string, ward int) *ent.DoctorCreate {
			return client.Doctor.Create().SetName(name).SetWard(ward).SetOnCall(true)
		}
		hired, err := client.Doctor.CreateBulk(hire("ann", 1), hire("bob", 1), hire("cy", 2)).Save(ctx)
		f.must(err)
		f.want(hired[2].ID, "3")
		f.want(ent.IsConstraintError(hire("ann", 3).Exec(ctx)), "true")
		f.want(ent.IsNotFound(second(client.Doctor.Get(ctx, 99))), "true")

		bob, err := hired[1].Update().AddWard(1).Save(ctx)
		f.must(err)
		f.want(bob, "Doctor(id=2, name=bob, ward=2, on_call=true)")
		var wards []struct{ Ward, Count int }
		f.must(client.Doctor.Query().Order(doctor.ByWard()).GroupBy(doctor.FieldWard).Aggregate(ent.Count()).Scan(ctx, &wards))
		f.want(wards, "[{1 1} {2 2}]")
		n, err := client.Doctor.Delete().Where(doctor.WardIn(2, 3)).Exec(ctx)
		f.must(err)
		f.want(n, "2")
		f.wantStored(whoIsOnCall, "ann")
	})
}
