package analyzer_test

import (
	"testing"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

func TestWritesCoverRowsBeforeAndAfter(t *testing.T) {
	newDatabase(t, plainSchema).check(`
		UPDATE a SET v = v + 1 WHERE id = $1 <- 1
			read a(id,v) id=1; write a(v) id=1
		UPDATE a SET k = 2 WHERE k = 1
			read a(k) k=1; write a(k) k=1,2
		UPDATE a SET k = k + 1 WHERE k = 1
			read a(k) k=1; write a(k)
		UPDATE a SET (id, v) = (5, DEFAULT) WHERE id = 1
			read a(id) id=1; write a(id,v) id=1 | id=5 v=null; probe a(id) id=5
		UPDATE a SET v = w FROM b WHERE a.id = b.id AND b.id = 2
			read a(id) id=2; read b(id,w) id=2; write a(v) id=2
		DELETE FROM b USING a WHERE a.k = b.k AND a.k = 2 RETURNING w
			read a(k) k=2; read b(k,w) k=2; write b(*) k=2
		INSERT INTO a (id, k) VALUES (1, 2), ($1, 2 + 2) <- 3
			write a(*) id=1 k=2 v=null ok=null | id=3 v=null ok=null; probe a(id) id=1,3
		INSERT INTO s (n) VALUES (1.26)
			write s(*) name=null code=null icu=null n=1.3 m=null
		INSERT INTO b SELECT 7, k, sum(v) FROM a WHERE k = 1 GROUP BY k
			read a(k,v) k=1; write b(*) k=1
		INSERT INTO b SELECT $1, 1, sum(v) FROM a <- 7
			read a(v); write b(*) id=7 k=1
		INSERT INTO a VALUES (1, 2, 3, true) ON CONFLICT (id) DO UPDATE SET id = excluded.id, v = a.v + excluded.v
			read a(id,v) id=1; write a(*) id=1 k=2 v=3 ok=t; write a(id,v) id=1; probe a(id) id=1
		MERGE INTO b USING a ON b.k = a.k AND b.k = 1 WHEN MATCHED THEN UPDATE SET w = v WHEN NOT MATCHED THEN INSERT VALUES (1, a.k, 0)
			read a(k,v); read b(k) k=1; write b(*) id=1 w=0; write b(w) k=1
		WITH gone AS (DELETE FROM b WHERE k = 1 RETURNING id) SELECT 1 WHERE false
			read b(id,k) k=1; write b(*) k=1
		UPDATE av SET v = 0 WHERE key = 1
			read a(id,ok) id=1 ok=t; write a(v) id=1 ok=t
		INSERT INTO av (key) VALUES (4)
			write a(*) id=4 k=null v=null ok=null; probe a(id) id=4
		EXPLAIN (ANALYZE) DELETE FROM b WHERE k = 1
			read b(k) k=1; write b(*) k=1
		COPY a FROM STDIN
			write a(*); probe a(id)
		TRUNCATE b
			read b(*); write b(*); probe b(*)
		CREATE TEMP TABLE c AS SELECT v FROM a
			read a(v)
		CREATE TABLE c AS SELECT v FROM a
			read a(v); write pg_class(*) relname=public.c; probe pg_class(*) relname=public.c
		DO $$ BEGIN DELETE FROM b WHERE k = 1; END $$
			read b(k) k=1; write b(*) k=1
		DO $$ BEGIN DELETE FROM b WHERE k = 2; END $$
			read b(k) k=2; write b(*) k=2
		DO $$ BEGIN EXECUTE current_setting('app.query'); END $$
			widest`)
}

func TestTheServerSharpensWrites(t *testing.T) {
	d := newDatabase(t, plainSchema)
	clause := func(sql, want string) {
		t.Helper()
		p, _ := d.plan(sql)
		if got, _ := p.Returning(); got != want {
			t.Errorf("%s: got %q, want %q", sql, got, want)
		}
	}
	clause("UPDATE a SET v = 0 WHERE id = 1", "")
	clause("INSERT INTO a VALUES (1, 2, 3)", "")
	clause("DELETE FROM a x WHERE id > 1 RETURNING v", `, "x"."id"`)
	clause("EXPLAIN ANALYZE DELETE FROM a", "")
	clause("WITH d AS (DELETE FROM a) SELECT 1", "")
	before, _ := d.plan("UPDATE a SET v = 0 WHERE id = 1")
	d.plan("SELECT 1 FROM a WHERE k = 1")
	clause("UPDATE a SET v = 0 WHERE id = 1", ` RETURNING "a"."k"`)
	if after, _ := d.plan("UPDATE a SET v = 0 WHERE id = 1"); after.Signature() != before.Signature() {
		t.Error("what was learnt changed the signature")
	}
	d.check(`
		run UPDATE a SET v = 0 WHERE id = 1
			read a(id) id=1; write a(v) id=1 k=10
		run UPDATE a SET k = 0 WHERE id = 1
			read a(id) id=1; write a(k) id=1
		run UPDATE a SET k = k + 1 WHERE k = 10
			read a(k) k=10; write a(k) id=1 k=10 | id=1 k=11
		run DELETE FROM a
			read a(); write a(*) id=1 k=10 | id=2 k=20
		run UPDATE a SET id = 0 WHERE id = 9
			read a(id) id=9
		run INSERT INTO a VALUES (1) ON CONFLICT DO NOTHING
			probe a(id) id=1
		run WITH d AS (DELETE FROM b) DELETE FROM a WHERE id = 9
			read a(id) id=9; read b(); write b(*)`)

	d.alter("SET ROLE pg_write_all_data")
	clause("DELETE FROM a", "")
	d.alter("RESET ROLE; GRANT ALL ON a TO pg_write_all_data; ALTER TABLE a ENABLE ROW LEVEL SECURITY; SET ROLE pg_write_all_data")
	clause("DELETE FROM a", "")
}

func TestConstraintsAreProbes(t *testing.T) {
	newDatabase(t, `
		CREATE TABLE parent (id serial PRIMARY KEY, email text UNIQUE, note text);
		CREATE TABLE child (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), parent int REFERENCES parent ON DELETE CASCADE);
		CREATE TABLE tree (id int PRIMARY KEY, up int REFERENCES tree ON DELETE CASCADE);
		CREATE TABLE pair (id int, lo int, hi int, twice int GENERATED ALWAYS AS (lo * 2) STORED, CHECK (lo < hi));
		CREATE TABLE login (name text);
		CREATE UNIQUE INDEX ON login (lower(name));
		CREATE EXTENSION btree_gist;
		CREATE TABLE booking (room int, during int4range, EXCLUDE USING gist (room WITH =, during WITH &&));`).check(`
		INSERT INTO parent (email) VALUES ('x')
			write parent(+,email,note) email=x note=null; probe parent(email) email=x; probe parent(no existence,id)
		run INSERT INTO parent DEFAULT VALUES
			write parent(+,email,note) id=1 email=null note=null; probe parent(no existence,id) id=1
		UPDATE parent SET note = 'x' WHERE id = 1
			read parent(id) id=1; write parent(note) id=1
		INSERT INTO child (parent) VALUES (1)
			write child(*) parent=1; probe parent(id) id=1
		INSERT INTO child (parent) VALUES (NULL)
			write child(*) parent=null
		DELETE FROM parent WHERE id = 1
			read parent(id) id=1; write child(*) parent=1; write parent(*) id=1; probe child(parent) parent=1
		DELETE FROM tree WHERE id = 1
			read tree(id); read tree(id) id=1; read tree(id) up=1; write tree(*); write tree(*) id=1; write tree(*) up=1; probe tree(up); probe tree(up) up=1
		UPDATE pair SET lo = 1 WHERE id = 1
			read pair(id,lo,hi) id=1; write pair(lo,twice) id=1
		INSERT INTO login VALUES ('X')
			write login(*) name=X name~x; probe login(name) name~x
		INSERT INTO booking VALUES (1, '[1,2)')
			write booking(*) room=1; probe booking(room,during) room=1
		TRUNCATE parent CASCADE
			read child(*); read parent(*); write child(*); write parent(*); probe child(*); probe parent(*)`)
}

func TestExecuteTakesItsArgumentsAsThePreparedTypes(t *testing.T) {
	d := newDatabase(t, plainSchema)
	for _, c := range []struct{ prepare, execute, want string }{
		{"PREPARE p AS SELECT v FROM a WHERE id = $1 AND k = 5", "EXECUTE p(1)", "read a(id,k,v) id=1 k=5"},
		{"PREPARE p AS SELECT v FROM a WHERE id = $1 AND k = 6", "EXECUTE p(1.6)", "read a(id,k,v) id=2 k=6"},
		{"PREPARE p (bigint) AS DELETE FROM b WHERE k = $1", "EXECUTE p('3')", "read b(k) k=3; write b(*) k=3"},
		{"SELECT v FROM a WHERE id = $1", "EXECUTE p(1)", "read a(id,v)"},
		{"", "EXECUTE p(1)", "widest"},
	} {
		var prepare *stmt.Statement
		if c.prepare != "" {
			prepare = d.analyzer.Split(c.prepare, false)[0]
		}
		execute := d.analyzer.Split(c.execute, false)[0]
		p := d.analyzer.PlanExecute(execute, prepare, d.cat, d.scope)
		var f conflict.Footprint
		p.Footprint(&f, execute, nil, stmt.Outcome{})
		if clause, _ := p.Returning(); d.render(f) != c.want || clause != "" {
			t.Errorf("%s; %s: got %s %s, want %s", c.prepare, c.execute, d.render(f), clause, c.want)
		}
	}
}
