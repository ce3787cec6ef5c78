package driver_test

import (
	"database/sql"
	"strconv"
	"testing"
)

// Each transaction learns of the other doctor through a feature that is newer than
// the parser. A server that lacks it must give its own error, and one that has it
// must not let both go.
func TestFeaturesNewerThanTheParserAreProtected(t *testing.T) {
	const other = "(SELECT on_call FROM doctors WHERE name <> $1)"
	for name, c := range map[string]struct {
		since         int
		schema, leave string
	}{
		"JSON_TABLE": {17, "", `UPDATE doctors SET on_call = false WHERE name = $1 AND (SELECT bool_and(v) FROM JSON_TABLE(
			(SELECT jsonb_agg(on_call) FROM doctors), '$[*]' COLUMNS (v bool PATH '$')) j)`},
		"MERGE with RETURNING": {17, "", `MERGE INTO doctors d USING ` + other + ` o ON d.name = $1
			WHEN MATCHED AND o.on_call THEN UPDATE SET on_call = false RETURNING merge_action()`},
		"NOT MATCHED BY SOURCE": {17, "", `MERGE INTO doctors d USING (SELECT FROM doctors WHERE NOT on_call) o ON true
			WHEN NOT MATCHED BY SOURCE AND d.name = $1 THEN UPDATE SET on_call = false`},
		"RETURNING old":  {18, "", "UPDATE doctors SET on_call = false WHERE name = $1 AND " + other + " RETURNING old.on_call"},
		"RETURNING WITH": {18, "", "UPDATE doctors SET on_call = false WHERE name = $1 AND " + other + " RETURNING WITH (OLD AS o) o.on_call"},
		"a virtual column": {18, "ALTER TABLE doctors ADD away bool GENERATED ALWAYS AS (NOT on_call) VIRTUAL",
			"UPDATE doctors SET on_call = false WHERE name = $1 AND NOT EXISTS (SELECT FROM doctors WHERE away)"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, doctorsSchema)
			version, err := strconv.Atoi(f.value(f.plain, "SHOW server_version_num"))
			f.must(err)
			if version/10000 < c.since {
				query, args := c.leave, []any{"ann"}
				if c.schema != "" {
					query, args = c.schema, nil
				}
				f.wantCode(f.try(f.db, query, args...), code(f.try(f.plain, query, args...)))
				return
			}
			f.exec(f.plain, c.schema)
			bothLeave := func(db *sql.DB, left string) {
				f.exec(f.plain, "UPDATE doctors SET on_call = true")
				a, b := f.begin(db), f.begin(db)
				f.exec(a, c.leave, "ann")
				f.exec(b, c.leave, "bob")
				for _, err := range []error{a.Commit(), b.Commit()} {
					if err != nil {
						f.wantCode(err, "40001")
					}
				}
				f.wantValue(f.plain, countOnCall, left)
			}
			bothLeave(f.plain, "0")
			bothLeave(f.db, "1")
			f.must(f.db.Close())
			bothLeave(f.open("unskew", "unskew_mode", "cluster"), "1")
		})
	}
}
