package analyzer_test

import "testing"

// Each narrowing is shown on the ground where it holds, and just off it.

func TestAnUpdateThatAHandlerMayUndoReadsWholeRows(t *testing.T) {
	newDatabase(t, plainSchema).check(`
		DO $$ BEGIN UPDATE a SET v = 0 WHERE id = 1; END $$
			read a(id) id=1; write a(v) id=1
		DO $$ BEGIN UPDATE a SET v = 0 WHERE id = 1; EXCEPTION WHEN others THEN NULL; END $$
			read a(*) id=1; write a(v) id=1`)
}

func TestAWriteThroughViewsConfinesOnlyItsTable(t *testing.T) {
	newDatabase(t, `
		CREATE TABLE job (id int, state int DEFAULT 1, held bool);
		CREATE TABLE step (state int);
		CREATE VIEW open AS SELECT id, state, (SELECT count(*) FROM step WHERE step.state = job.state) steps FROM job WHERE state = 0;
		CREATE RULE keep AS ON DELETE TO job WHERE old.held DO INSTEAD NOTHING;`).check(`
		SELECT steps FROM open WHERE id = 1
			read job(id,state) id=1 state=0; read step(state) state=0
		UPDATE open SET state = DEFAULT WHERE id = 1
			read job(id,state) id=1 state=0; read step(state); write job(state) id=1 state=0 | id=1
		DELETE FROM open WHERE id = 1
			read job(*); read step(*); write job(*)`)
}

func TestAViewOverAViewOrWithAColumnTwiceTellsLittle(t *testing.T) {
	newDatabase(t, `
		CREATE TABLE t (id int, v int);
		CREATE VIEW twice AS SELECT id, id AS again, v FROM t;
		CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
		CREATE TRIGGER skip INSTEAD OF DELETE ON twice FOR EACH ROW EXECUTE FUNCTION skip();
		CREATE VIEW barred WITH (security_barrier) AS SELECT id FROM twice WHERE v = 0;`).check(`
		INSERT INTO twice VALUES (7, DEFAULT, 1)
			write t(*) v=1
		DELETE FROM twice WHERE id = 1
			read t(*) id=1
		DELETE FROM barred WHERE id = 1
			read t(*)`)
}

func TestAMergesUpdateStaysApartFromItsDelete(t *testing.T) {
	d := newDatabase(t, hiddenSchema)
	want := "read secret(k); read t(id,v); write t(*); write t(v)"
	merge := "MERGE INTO t USING secret ON id = k WHEN MATCHED AND t.v = 0 THEN DELETE WHEN MATCHED THEN UPDATE SET v = 0"
	if got := d.render(d.predict(merge)); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestOnlySomeKeysAreNew(t *testing.T) {
	newDatabase(t, `
		CREATE TABLE counted (id serial PRIMARY KEY, v int);
		CREATE TABLE ring (id int GENERATED ALWAYS AS IDENTITY (MAXVALUE 9 CYCLE) PRIMARY KEY);
		CREATE TABLE scattered (id uuid PRIMARY KEY DEFAULT gen_random_uuid());
		CREATE SEQUENCE other;`).check(`
		INSERT INTO scattered DEFAULT VALUES
			write scattered(*)
		INSERT INTO counted VALUES (nextval('counted_id_seq'), 1)
			write counted(+,v) v=1; probe counted(no existence,id)
		INSERT INTO counted (v) VALUES (1) ON CONFLICT DO NOTHING
			read counted(no existence,id); write counted(+,v) v=1; probe counted(no existence,id)
		INSERT INTO counted VALUES (nextval('other'), 1)
			write counted(*) v=1; probe counted(id)
		INSERT INTO ring DEFAULT VALUES
			write ring(*); probe ring(no existence,id)`)
}

func TestAUsersCastUnboundsTheTypesThatItMakes(t *testing.T) {
	newDatabase(t, `
		CREATE TYPE size AS ENUM ('s', 'm');
		CREATE TABLE t (id int, code text, s size);
		CREATE CAST (varchar AS size) WITH INOUT AS IMPLICIT;
		CREATE FUNCTION pad(int) RETURNS text LANGUAGE sql RETURN to_char($1, 'FM000');
		CREATE CAST (int AS text) WITH FUNCTION pad AS ASSIGNMENT;`).check(`
		INSERT INTO t VALUES (1, 2, 's')
			write t(*) id=1 s=s`)
}

func TestEffectsInAQueryKeepItsScansWhole(t *testing.T) {
	newDatabase(t, hiddenSchema+`
		CREATE FUNCTION mark(int) RETURNS int LANGUAGE sql AS 'INSERT INTO secret VALUES ($1) RETURNING k';
		CREATE TABLE watched (id int);
		ALTER TABLE watched ENABLE ROW LEVEL SECURITY;
		CREATE POLICY log ON watched USING (mark(id) > 0)`).check(`
		DELETE FROM watched WHERE id = 1
			read watched(id); write secret(*) v=null; write watched(*)
		SELECT mark(v) FROM t WHERE id = 1
			read t(id,v) id=1; write secret(*) v=null
		SELECT 1 FROM t JOIN t u ON t.id = 1 AND u.id = 1, mark(t.v)
			read t(id,v); write secret(*) v=null`)
}

func TestTheSystemCatalogsAreReadAndWritten(t *testing.T) {
	newDatabase(t, hiddenSchema+`CREATE TABLE named (what regclass)`).check(`
		CREATE OR REPLACE FUNCTION peek(k int) RETURNS int LANGUAGE sql RETURN 1
			write pg_class(*) relname=public.peek; probe pg_class(*) relname=public.peek
		COMMENT ON TABLE t IS 'x'
			write pg_class(*) relname=.
		SELECT obj_description(1, 'pg_class')
			probe pg_class(*)
		SELECT what FROM named
			read named(what); probe pg_class(*)
		SELECT lo_open(1, 262144)
			read pg_largeobject(*)`)
}

func TestAnOperatorMayBeReplacedByItsNegator(t *testing.T) {
	newDatabase(t, hiddenSchema+`
		CREATE FUNCTION differs(int, int) RETURNS bool LANGUAGE sql RETURN peek($1) <> $2;
		CREATE OPERATOR <~> (LEFTARG = int, RIGHTARG = int, FUNCTION = differs);
		CREATE OPERATOR =~= (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq, NEGATOR = <~>)`).check(`
		SELECT NOT 1 =~= 2
			read secret(k,v)`)
}

func TestABuiltInOperatorMayGainAUsersNegator(t *testing.T) {
	newDatabase(t, hiddenSchema+`
		CREATE FUNCTION lacks(text, text) RETURNS bool LANGUAGE sql RETURN peek(1) > 0;
		CREATE OPERATOR !^@ (LEFTARG = text, RIGHTARG = text, FUNCTION = lacks, NEGATOR = ^@)`).check(`
		SELECT NOT 'a' ^@ 'b'
			read secret(k,v) k=1`)
}

func TestATriggerRunsTheDomainChecksOfItsRow(t *testing.T) {
	newDatabase(t, hiddenSchema+`
		CREATE DOMAIN checked AS int CHECK (VALUE > peek(1));
		CREATE TABLE doc (id int, size checked);
		CREATE FUNCTION resize() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN OLD.size := 1; RETURN OLD; END $$;
		CREATE TRIGGER resize BEFORE UPDATE ON doc FOR EACH ROW EXECUTE FUNCTION resize()`).check(`
		UPDATE doc SET id = 1
			read doc(*); read secret(k,v) k=1; write doc(id,size)`)
}

func TestAKeyThatWasNeverValidatedIsCheckedByAnyUpdate(t *testing.T) {
	newDatabase(t, plainSchema+`ALTER TABLE b ADD FOREIGN KEY (k) REFERENCES a NOT VALID`).check(`
		UPDATE b SET w = 0 WHERE k = 1
			read b(k) k=1; write b(w) k=1; probe a(id) id=1`)
}
