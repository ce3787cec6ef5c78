package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/internal/regress"
	"github.com/unskew/unskew/integration/pgserver"
)

const (
	simple   = "simple"
	extended = "extended"
)

// comparer runs each script in fresh copies of one database.
type comparer struct {
	folder, files, only string
	mode                driver.Mode
	out                 io.Writer

	server   *pgserver.Server
	template *pgserver.Database
}

type tally struct{ compared, different, unstable, skipped int }

// run returns the number of differences.
func (c *comparer) run(ctx context.Context) (differences int, err error) {
	paths, err := regress.Scripts(c.folder, c.files)
	if err != nil {
		return 0, err
	}
	paths = slices.DeleteFunc(paths, func(path string) bool { return filepath.Base(path) == regress.Setup })
	// Never a server of the user's: the scripts make roles. Autovacuum would change plans.
	c.server, err = pgserver.Start(ctx, pgserver.WithSetting("autovacuum", "off"), pgserver.WithSetting("jit", "off"))
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, c.server.Close()) }()
	c.server.CloseOnInterrupt()
	if err := c.makeTemplate(ctx); err != nil {
		return 0, err
	}
	for _, protocol := range []string{simple, extended} {
		if c.only != "" && c.only != protocol {
			continue
		}
		var t tally
		for _, path := range paths {
			if err := c.compareScript(ctx, path, protocol, &t); err != nil {
				return 0, fmt.Errorf("%s: %w", path, err)
			}
		}
		differences += t.different
		if _, err := fmt.Fprintf(c.out, "-- %s: %d scripts, %d statements, %d differ, %d with rows that vary by themselves, %d skipped\n",
			protocol, len(paths), t.compared, t.different, t.unstable, t.skipped); err != nil {
			return 0, err
		}
	}
	return differences, nil
}

func (c *comparer) makeTemplate(ctx context.Context) (err error) {
	steps, _, err := regress.Steps(filepath.Join(c.folder, "sql", regress.Setup))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if c.template, err = c.server.NewDatabase(ctx); err != nil {
		return err
	}
	if _, err = c.play(ctx, c.template.DSN, steps, simple, false); err != nil || c.mode != driver.ModeCluster {
		return err
	}
	return driver.InstallGuards(ctx, c.template.DSN)
}

// chancy matches what can give the same rows twice and others the third time.
var chancy = regexp.MustCompile(`(?i)\b(random\w*|now|(clock|statement|transaction)_timestamp|timeofday|current_time\w*|localtime\w*)\b`)

func (c *comparer) compareScript(ctx context.Context, path, protocol string, t *tally) error {
	steps, skipped, err := regress.Steps(path)
	if err != nil {
		return err
	}
	plain, err := c.playInCopy(ctx, steps, protocol, false)
	if err != nil {
		return err
	}
	protected, err := c.playInCopy(ctx, steps, protocol, true)
	if err != nil {
		return err
	}
	t.compared, t.skipped = t.compared+len(steps), t.skipped+skipped
	var again []answer
	for i, step := range steps {
		if plain[i] == protected[i] {
			continue
		}
		if plain[i].outline == protected[i].outline {
			// A second run on pgx, with other OIDs and at another time, shows which rows vary anyway.
			if again == nil {
				if again, err = c.playInCopy(ctx, steps, protocol, false); err != nil {
					return err
				}
			}
			if again[i] != plain[i] || chancy.MatchString(step.SQL) {
				t.unstable++
				continue
			}
		}
		t.different++
		if _, err := fmt.Fprintf(c.out, "-- %s, %s\n%.600s;\n--   pgx:    %s\n--   unskew: %s\n",
			filepath.Base(path), protocol, step.SQL, plain[i], protected[i]); err != nil {
			return err
		}
	}
	return nil
}

// dropRoles removes what a script can leave outside its database.
const dropRoles = `DO $$ DECLARE r regrole; BEGIN
	FOR r IN SELECT oid FROM pg_roles WHERE oid >= 16384 LOOP
		EXECUTE format('DROP OWNED BY %s', r);
	END LOOP;
	FOR r IN SELECT oid FROM pg_roles WHERE oid >= 16384 LOOP
		EXECUTE format('DROP ROLE %s', r);
	END LOOP;
END $$`

func (c *comparer) playInCopy(ctx context.Context, steps []regress.Step, protocol string, protected bool) ([]answer, error) {
	db, err := c.server.CopyDatabase(ctx, c.template)
	if err != nil {
		return nil, err
	}
	answers, err := c.play(ctx, db.DSN, steps, protocol, protected)
	if err = errors.Join(err, db.Drop()); err != nil {
		return nil, err
	}
	conn, err := pgx.Connect(ctx, c.server.DSN())
	if err != nil {
		return nil, err
	}
	_, err = conn.Exec(ctx, dropRoles)
	return answers, errors.Join(err, conn.Close(ctx))
}

// play runs steps on one connection.
func (c *comparer) play(ctx context.Context, dsn string, steps []regress.Step, protocol string, protected bool) (answers []answer, err error) {
	name := "pgx"
	if protected {
		name, dsn = "unskew", pgserver.WithParam(dsn, "unskew_mode", string(c.mode))
	}
	db, err := sql.Open(name, dsn)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	conn, err := db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	err = conn.Raw(func(raw any) error {
		for _, step := range steps {
			answers = append(answers, ask(ctx, raw.(*stdlib.Conn).Conn().PgConn(), step, protocol))
		}
		return nil
	})
	return answers, errors.Join(err, conn.Close())
}
