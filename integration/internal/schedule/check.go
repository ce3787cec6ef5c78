package schedule

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// schemaWindow outlasts the time that unskew takes to notice DDL made elsewhere.
const schemaWindow = 2500 * time.Millisecond

// Finding is a run that went wrong.
type Finding struct {
	Problem string
	Run     Run
}

func (f Finding) String() string { return fmt.Sprintf("%s\n%v", f.Problem, f.Run) }

// Report is the verdict on every interleaving of a case.
type Report struct {
	Runs      int
	Stalled   int       // runs in which the patience ran out
	Anomalies []Finding // runs that no serial order explains
	Refusals  []Finding // runs with an error that the case does not allow
}

// Check runs every interleaving of the loaded case on clients from dial. When a
// statement has neither ended nor met a server lock after patience, the other
// transactions go on.
func (s *Stage) Check(ctx context.Context, dial Dialer, patience time.Duration) (Report, error) {
	// The oracle runs after the clients have closed: its DDL would bypass them.
	runs, err := s.playAll(ctx, dial, patience)
	if err != nil {
		return Report{}, err
	}
	report := Report{Runs: len(runs)}
	for _, run := range runs {
		if run.Stalled {
			report.Stalled++
		}
		problem, err := s.findAnomaly(ctx, run)
		if err != nil {
			return report, err
		}
		if problem != "" {
			report.Anomalies = append(report.Anomalies, Finding{problem, run})
		} else if problem = findNeedlessError(s.current, run); problem != "" {
			report.Refusals = append(report.Refusals, Finding{problem, run})
		}
	}
	return report, nil
}

func (s *Stage) playAll(ctx context.Context, dial Dialer, patience time.Duration) (runs []Run, err error) {
	migration := s.current.Migration
	if migration != nil {
		if _, err := s.admin.Exec(ctx, migration.Down); err != nil {
			return nil, fmt.Errorf("migrate down: %w", err)
		}
	}
	cast, err := s.dial(ctx, dial)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, cast.close()) }()

	orders := s.current.Interleavings()
	if migration != nil {
		if _, err := s.play(ctx, cast, orders[0], patience); err != nil {
			return nil, err
		}
		if err := s.migrate(ctx, cast, migration); err != nil {
			return nil, fmt.Errorf("migrate up: %w", err)
		}
	}
	for _, order := range orders {
		run, err := s.play(ctx, cast, order, patience)
		if err != nil {
			return nil, err
		}
		runs = append(runs, run)
	}
	return runs, nil
}

func (s *Stage) migrate(ctx context.Context, cast *cast, migration *Migration) error {
	if !migration.Elsewhere {
		return execOn(ctx, cast.clients[0], migration.Up)
	}
	if _, err := s.admin.Exec(ctx, migration.Up); err != nil {
		return err
	}
	select {
	case <-time.After(schemaWindow):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
