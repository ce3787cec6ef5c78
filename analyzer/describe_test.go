package analyzer_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/unskew/unskew/analyzer"
)

func summary(d analyzer.Description) string {
	lines := d.Widened
	for i, accesses := range [][]analyzer.Access{d.Reads, d.Writes, d.Checks} {
		for _, a := range accesses {
			line := fmt.Sprintf("%s %s%v by%v equal%v", []string{"read", "write", "check"}[i], a.Table, a.Columns, a.BoundedBy, a.Equal)
			lines = append(lines, line+map[bool]string{true: " indexed"}[a.Indexed]+map[bool]string{true: " rows"}[a.AddsOrRemoves])
		}
	}
	return strings.Join(lines, "; ")
}

func TestDescribeNamesWhatAStatementTouchesAndNeverRunsIt(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, `
		CREATE TABLE users (id int PRIMARY KEY, email text, team int, age int);
		CREATE INDEX ON users (lower(email));
		CREATE TABLE posts (id int PRIMARY KEY, author int REFERENCES users);
		CREATE VIEW adults AS SELECT id FROM users WHERE age >= 18;
		CREATE SEQUENCE runs;
		CREATE FUNCTION run(q text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE q; END';
		INSERT INTO users VALUES (1)`)
	for _, c := range [][2]string{
		{"SELECT age FROM users WHERE id = $1; -- one", "read users[id age] by[id] equal[id] indexed"},
		{"SELECT count(*) FROM users", "read users[] by[] equal[]"},
		{"SELECT 1 FROM users WHERE team IN (1, 2) AND age < $1", "read users[team age] by[team age] equal[team]"},
		{"SELECT 1 FROM users WHERE id = $1 OR team = $2", "read users[id team] by[id team] equal[]"},
		{"SELECT 1 FROM users WHERE id > $1", "read users[id] by[id] equal[]"},
		{"SELECT 1 FROM users WHERE id + 1 = $1", "read users[id] by[] equal[]"},
		{"SELECT 1 FROM users WHERE lower(email) = $1", "read users[email] by[email] equal[] indexed"},
		{"SELECT * FROM adults", "read users[id age] by[age] equal[]"},
		{"DELETE FROM users WHERE id = 1", "read users[id] by[id] equal[id] indexed; " +
			"write users[id email team age] by[id email] equal[id] indexed rows; check posts[author] by[author] equal[author]"},
		{"UPDATE users SET age = nextval('runs') WHERE id = 1", "read users[id] by[id] equal[id] indexed; write users[age] by[id email] equal[id] indexed"},
		{"SELECT run($1)", "dynamic SQL"},
		{"SELECT * FROM missing", "unknown name"},
		{"BEGIN", ""},
		{"SELEC 1", "analyzer: cannot parse the statement: syntax error at or near \"SELEC\""},
		{"SELECT 1; SELECT 2", "analyzer: need one statement, not 2"},
		{" ", "analyzer: need one statement, not 0"},
	} {
		description, err := analyzer.Describe(t.Context(), d.pg, c[0])
		got := summary(description)
		if err != nil {
			got = err.Error()
		}
		if got != c[1] {
			t.Errorf("%s\n got %s\nwant %s", c[0], got, c[1])
		}
	}
	if got := string(d.exec("SELECT count(*) || ' ' || nextval('runs') FROM users").Rows[0][0]); got != "1 1" {
		t.Errorf("a statement has run: the count and the next number are %s", got)
	}
}
