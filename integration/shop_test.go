package integration

import (
	"database/sql"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/workload"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

// Each client keeps to users of its own. They do share products, where a commit that is in
// flight as a snapshot is taken counts as missed, so a rare report is allowed.
func TestObserveIsQuietAmongShoppersWhoKeepApart(t *testing.T) {
	t.Parallel()
	const clients, each = 8, 60
	dsn, _ := newLoaded(t, workload.Shop)
	db := open(t, "unskew", pgtest.WithParams(dsn, "unskew_mode", "observe"))
	var running sync.WaitGroup
	for client := range clients {
		running.Go(func() {
			g := workload.Shop.Generator(workload.Options{Seed: 1, Client: client})
			random := rand.New(rand.NewPCG(1, uint64(client)))
			for done := 0; done < each; {
				txn := g.Next()
				// Most lone reads are left out too, or they would outnumber the writers that remain.
				if len(g.Keys) > 0 && g.Keys[0]%clients != client || len(g.Keys) == 0 && random.IntN(clients) > 0 {
					continue
				}
				done++
				if err := retry.Tx(t.Context(), db, nil, func(tx *sql.Tx) error { return txn(t.Context(), workload.SQL{Target: tx}) }); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	running.Wait()
	audit, err := driver.AuditOf(db)
	if err != nil || len(audit.Findings) > 1 || len(audit.Findings) == 1 && audit.Findings[0].Count > 2 {
		t.Errorf("%v\n%v", err, audit)
	}
}
