package main

import (
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

const queries = `
	SELECT count(*) FROM doctors WHERE ward = $1;
	SELECT count(*) FROM doctors WHERE ward = $1; -- again
	SELECT name FROM doctors WHERE id = $1;
	SELECT name FROM doctors WHERE id > $1;
	SELECT id FROM doctors WHERE length(name) = $1;
	SELECT * FROM holidays;
	INSERT INTO doctors (name, ward) VALUES ($1, $2);
	DELETE FROM wards WHERE id = $1;
	SELECT run($1);
	-- the end`

func TestAdviceNamesTheWideStatementsAndItsIndexNarrowsThem(t *testing.T) {
	o := options{dsn: pgtest.NewDatabase(t)}
	conn, err := pgx.Connect(t.Context(), o.dsn)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	exec := func(sql string) {
		t.Helper()
		if _, err := conn.Exec(t.Context(), sql); err != nil {
			t.Fatal(err)
		}
	}
	check := func(o options, input string, fails bool, wanted ...string) {
		t.Helper()
		var out strings.Builder
		err := run(t.Context(), o, strings.NewReader(input), &out)
		if (err != nil) != fails {
			t.Fatalf("got error %v after:\n%s", err, &out)
		} else if fails {
			out.WriteString(err.Error())
		}
		t.Log(&out)
		for _, want := range wanted {
			if !strings.Contains(out.String(), want) {
				t.Errorf("the output lacks %q", want)
			}
		}
	}
	exec(`CREATE TABLE wards (id int PRIMARY KEY);
		CREATE TABLE doctors (id serial PRIMARY KEY, name text, ward int REFERENCES wards);
		CREATE TABLE holidays (day date);
		CREATE FUNCTION run(q text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE q; END'`)

	const index = `CREATE INDEX ON "public"."doctors" ("ward");`
	check(o, queries, false, index, "A constraint's check finds rows of public.doctors by ward", "It meets, for one: INSERT INTO doctors",
		"by id, which no index serves by equality", "It reads every row of public.doctors", "every table: dynamic SQL", "driver.WithFunction",
		"to look at: 5 of 8.", "none of them writes: 1.")
	exec(index)
	check(o, queries, false, "to look at: 3 of 8.")
	check(options{dsn: o.dsn, all: true}, "TABLE holidays", false, "It reads every row of public.holidays")

	check(o, "SELEC 1; SELECT 1", true, "cannot parse the statement", "1 of 2.")
	check(o, "", true, "no statements")
	check(options{dsn: o.dsn, stats: true}, "", true, "not installed")
	check(options{}, queries, true, "-dsn")
}
