package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/unskew/unskew/integration/footprints/internal/check"
	"github.com/unskew/unskew/integration/footprints/internal/generate"
	"github.com/unskew/unskew/integration/internal/regress"
)

// campaign is one run of the checker over many scripts.
type campaign struct {
	seed                          uint64
	schemas, scripts, maxFindings int
	duration, shrinkFor           time.Duration
	regressFolder, regressFiles   string

	checker  *check.Checker
	out      io.Writer
	started  time.Time
	visited  int // schemas or files
	findings []*check.Finding
}

func (c *campaign) run(ctx context.Context) (err error) {
	c.started = time.Now()
	if c.regressFolder != "" {
		err = c.checkRegressionFolder(ctx)
	} else {
		for err == nil && !c.over() && (c.schemas == 0 || c.visited < c.schemas) {
			err = c.checkGenerated(ctx, c.seed+uint64(c.visited))
		}
	}
	t := c.checker.Tally
	_, printErr := fmt.Fprintf(c.out, "-- %d schemas, %d scripts (%d read every table, %d not judged), %d changes outside their reads, %d findings, in %v\n",
		c.visited, t.Scripts, t.Unbounded, t.Unjudged, t.Changes, len(c.findings), time.Since(c.started).Round(time.Second))
	return errors.Join(err, printErr)
}

func (c *campaign) over() bool {
	return len(c.findings) >= c.maxFindings || c.duration > 0 && time.Since(c.started) > c.duration
}

// checkGenerated stops at a schema's first finding: later ones tend to repeat it.
func (c *campaign) checkGenerated(ctx context.Context, seed uint64) (err error) {
	c.visited++
	schema := generate.New(seed)
	session, err := c.checker.Open(ctx, seed, schema.Setup)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, session.Close(ctx)) }()
	if err := session.Redefinitions(ctx, schema.Redefinitions); err != nil {
		return err
	}
	for range c.scripts {
		finding, err := session.Check(ctx, schema.Script())
		if err != nil {
			return fmt.Errorf("seed %d: %w", seed, err)
		}
		if finding != nil {
			return c.report(ctx, session, finding, fmt.Sprint("-seed ", seed))
		}
	}
	return nil
}

func (c *campaign) checkRegressionFolder(ctx context.Context) error {
	paths, err := regress.Scripts(c.regressFolder, c.regressFiles)
	if err != nil {
		return err
	}
	shared, err := regress.Read(filepath.Join(c.regressFolder, "sql", regress.Setup))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var setup []string
	for _, s := range shared {
		setup = append(setup, s.SQL)
	}
	for _, path := range paths {
		if !c.over() {
			if err := c.checkRegressionScript(ctx, setup, path); err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
		}
	}
	return nil
}

// checkRegressionScript checks each statement in the state that those before it left.
func (c *campaign) checkRegressionScript(ctx context.Context, setup []string, path string) (err error) {
	c.visited++
	statements, err := regress.Read(path)
	if err != nil {
		return err
	}
	session, err := c.checker.Open(ctx, c.seed, setup)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, session.Close(ctx)) }()
	for _, s := range statements {
		if c.over() {
			break
		}
		if s.Checked {
			finding, err := session.Check(ctx, []string{s.SQL})
			if finding != nil {
				err = c.report(ctx, session, finding, filepath.Base(path))
			} else if check.Rejection(err) != nil { // these scripts break tables on purpose
				c.checker.Tally.Unjudged++
				err = nil
			}
			if err != nil {
				return err
			}
		}
		if err := session.Apply(ctx, s.SQL); err != nil {
			return err
		}
	}
	return nil
}

func (c *campaign) report(ctx context.Context, session *check.Session, finding *check.Finding, source string) error {
	finding, err := session.Shrink(ctx, finding, c.shrinkFor)
	c.findings = append(c.findings, finding)
	_, printErr := fmt.Fprintf(c.out, "-- From %s\n%s\n", source, finding)
	return errors.Join(err, printErr)
}
