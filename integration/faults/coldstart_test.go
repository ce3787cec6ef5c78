package faults

import (
	"context"
	"testing"

	"github.com/unskew/unskew/integration/internal/proxy"
	"github.com/unskew/unskew/integration/pgtest"
)

// A handle's first transaction also waits for the control connection.
func TestAFaultDuringAColdStartIsReportedTruthfully(t *testing.T) {
	dsn, stride := pgtest.NewDatabase(t), 7 // each start reads the catalog
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			forEachAdapter(t, dsn, func(f *fixture) {
				for step := 1; ; step += stride {
					h := f.open(1)
					struck, err := f.strike(f.proxy.Arm(proxy.After, proxy.Nth(step)), fault, func(ctx context.Context) error {
						return h.retry(ctx, payment(ctx, step))
					})
					h.close()
					f.wantTruthful(step, err, true, struck)
					if f.wantNoLeaks(); struck == "" {
						return
					}
				}
			})
		})
	}
}
