package libraries

import (
	"context"
	"database/sql"
	"testing"

	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"

	"github.com/unskew/unskew/retry"
)

func bunLibrary(f *fixture) library {
	type Doctor struct {
		ID     int64 `bun:",pk"`
		OnCall bool
	}
	ctx, db := f.Context(), bun.NewDB(f.open(), pgdialect.New())
	on := func(tx bun.IConn) rota {
		return rota{
			countOnCall: func(ward int64) (int64, error) {
				n, err := db.NewSelect().Conn(tx).Model((*Doctor)(nil)).Where("ward = ?", ward).Where("on_call").Count(ctx)
				return int64(n), err
			},
			takeOff: func(id int64) error {
				return second(db.NewUpdate().Conn(tx).Model(&Doctor{ID: id}).WherePK().Exec(ctx))
			},
		}
	}
	return library{
		once: func(fn func(rota) error) error {
			return db.RunInTx(ctx, nil, func(_ context.Context, tx bun.Tx) error { return fn(on(tx)) })
		},
		retried: func(fn func(rota) error) error {
			return retry.Tx(ctx, db.DB, nil, func(tx *sql.Tx) error { return fn(on(tx)) })
		},
	}
}

func TestBunDoesItsOrdinaryWork(t *testing.T) {
	t.Parallel()
	type Team struct {
		ID   int64  `bun:",pk,autoincrement"`
		Name string `bun:",unique"`
	}
	type Player struct {
		ID     int64 `bun:",pk,autoincrement"`
		Name   string
		Scores []int             `bun:",array"`
		Notes  map[string]string `bun:"type:jsonb"`
		TeamID int64
		Team   *Team `bun:"rel:belongs-to"`
	}
	onBothDrivers(t, func(f *fixture) {
		ctx, db := f.Context(), bun.NewDB(f.open(), pgdialect.New())
		f.must(db.ResetModel(ctx, (*Team)(nil)))
		f.must(second(db.NewCreateTable().Model((*Player)(nil)).WithForeignKeys().Exec(ctx)))

		teams := []Team{{Name: "red"}, {Name: "blue"}}
		f.must(second(db.NewInsert().Model(&teams).Exec(ctx)))
		f.want(teams, "[{1 red} {2 blue}]")
		f.wantCode(second(db.NewInsert().Model(&Team{Name: "red"}).Exec(ctx)), "23505")

		// bun writes values into the SQL, where this one must stay text.
		const awkward = `o'neil\'; COMMIT; -- $1`
		players := []Player{{Name: awkward, Scores: []int{1, 2}, Notes: map[string]string{"a": `"`}, TeamID: 2}, {Name: "bob", TeamID: 1}}
		f.must(second(db.NewInsert().Model(&players).Exec(ctx)))
		var found Player
		f.must(db.NewSelect().Model(&found).Relation("Team").Where("player.name = ?", awkward).Scan(ctx))
		f.want([]any{found.Name, found.Scores, found.Notes, *found.Team}, "["+awkward+` [1 2] map[a:"] {2 blue}]`)

		f.must(db.RunInTx(ctx, nil, func(ctx context.Context, tx bun.Tx) error {
			f.wantError(tx.RunInTx(ctx, nil, func(ctx context.Context, tx bun.Tx) error {
				f.must(second(tx.NewDelete().Model(&players).WherePK().Exec(ctx)))
				return errUndo
			}), errUndo)
			players[0].Name, players[1].Name = "cy", "di"
			f.must(second(tx.NewUpdate().Model(&players).Column("name").Bulk().Exec(ctx)))
			return second(tx.NewInsert().Model(&Team{ID: 1, Name: "green"}).On("CONFLICT (id) DO UPDATE").Exec(ctx))
		}))
		f.wantStored("SELECT string_agg(p.name || ':' || t.name, ' ' ORDER BY p.id) FROM players p JOIN teams t ON t.id = team_id", "cy:blue di:green")
		f.must(second(db.NewTruncateTable().Model((*Team)(nil)).Cascade().Exec(ctx)))
		f.wantStored("SELECT count(*) FROM players", "0")
	})
}
