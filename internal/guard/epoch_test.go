package guard

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/pgtest"
)

func TestAWriterWithAnOldLayoutCannotCommit(t *testing.T) {
	ctx := t.Context()
	pg, err := pgconn.Connect(ctx, pgtest.NewDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	defer pg.Close(ctx)
	layoutAfter := func(err error) *Layout {
		layout, loadErr := load(ctx, pg, true)
		if err = errors.Join(err, loadErr); err != nil {
			t.Fatal(err)
		}
		return layout
	}
	const pgClass = 1259 // a table that exists
	old := layoutAfter(Install(ctx, pg))
	current := layoutAfter(inTransaction(ctx, pg, func() error { return arm(ctx, pg, []Key{{Table: pgClass, Watched: 1}}) }))

	commit := func(layout *Layout) error {
		update := (&Planner{Layout: layout, Slot: 5}).Plan(Work{}).Update
		ids, epoch, sharesLock := update.Args[0], update.Args[1], update.Args[2]
		return pg.ExecParams(ctx, update.SQL, [][]byte{ids.Bytes, epoch.Bytes, sharesLock.Bytes},
			[]uint32{ids.Type, epoch.Type, sharesLock.Type}, []int16{1, 1, 0}, nil).Read().Err
	}
	var refusal *pgconn.PgError
	if err := commit(old); !errors.As(err, &refusal) || refusal.Code != "22P02" {
		t.Errorf("with the old layout: %v", err)
	}
	if err := commit(current); err != nil {
		t.Errorf("with the current layout: %v", err)
	}
}
