package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
)

const (
	inUse     = 20 // tables that the measured transactions use
	rowsEach  = 100
	batchSize = 100 // tables made in one transaction, whose locks must fit the server's table
)

const fixedObjects = `
	CREATE TABLE staging (id int PRIMARY KEY, n int);
	CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.at := now(); RETURN NEW; END $$;
	CREATE FUNCTION size_of(name text) RETURNS bigint LANGUAGE plpgsql AS $$
	DECLARE n bigint;
	BEGIN EXECUTE format('SELECT count(*) FROM %I', name) INTO n; RETURN n; END $$;`

// build makes tables t0, t1 and so on. One in ten has a view, one a trigger and
// one a foreign key.
func build(ctx context.Context, dsn string, tables int) error {
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	var script strings.Builder
	script.WriteString(fixedObjects)
	for i := range tables {
		fmt.Fprintf(&script, "CREATE TABLE t%d (id int PRIMARY KEY, n int NOT NULL, parent int, label varchar(40), at timestamptz);", i)
		if i < inUse {
			fmt.Fprintf(&script, "INSERT INTO t%d (id, n) SELECT generate_series(0, %d), 0;", i, rowsEach-1)
		}
		switch i % 10 {
		case 3:
			fmt.Fprintf(&script, "CREATE VIEW v%d AS SELECT id, n FROM t%[1]d WHERE n >= 0;", i)
		case 6:
			fmt.Fprintf(&script, "CREATE TRIGGER stamp BEFORE UPDATE ON t%d FOR EACH ROW EXECUTE FUNCTION stamp();", i)
		case 9:
			fmt.Fprintf(&script, "ALTER TABLE t%d ADD FOREIGN KEY (parent) REFERENCES t%d;", i, i-1)
		}
		if (i+1)%batchSize == 0 || i == tables-1 {
			if _, err := conn.Exec(ctx, script.String()); err != nil {
				return err
			}
			script.Reset()
		}
	}
	// Otherwise autovacuum does this during a measurement.
	_, err = conn.Exec(ctx, "VACUUM ANALYZE pg_class, pg_attribute, pg_type, pg_index, pg_constraint, pg_depend, pg_trigger, pg_rewrite")
	return err
}
