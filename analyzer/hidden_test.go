package analyzer_test

import (
	"testing"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/stmt"
)

const hiddenSchema = `
	CREATE TABLE secret (k int, v int);
	CREATE FUNCTION peek(k int) RETURNS int LANGUAGE sql STABLE AS 'SELECT max(v) FROM secret WHERE secret.k = peek.k';
	CREATE FUNCTION dynamic() RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE current_setting('app.query'); END $$;
	CREATE TABLE t (id int, v int);`

func TestTriggersAndRulesCount(t *testing.T) {
	newDatabase(t, hiddenSchema+`
		CREATE TABLE doc (id int PRIMARY KEY, body text, updated_at timestamptz);
		CREATE TABLE audit (id bigserial PRIMARY KEY, doc int);
		CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.updated_at := now(); RETURN NEW; END $$;
		CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO audit (doc) VALUES (OLD.id); RETURN NULL; END $$;
		CREATE TRIGGER touch BEFORE UPDATE ON doc FOR EACH ROW EXECUTE FUNCTION touch();
		CREATE CONSTRAINT TRIGGER log AFTER UPDATE OR DELETE ON doc INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION log();

		CREATE TABLE shifted (id int, v int);
		CREATE FUNCTION shift() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.id := NEW.id + 1; DELETE FROM t WHERE id = NEW.id AND v = NEW.v; RETURN NEW; END $$;
		CREATE TRIGGER shift BEFORE INSERT ON shifted FOR EACH ROW EXECUTE FUNCTION shift();
		CREATE FUNCTION shadow() RETURNS trigger LANGUAGE plpgsql AS $$
			DECLARE old record; BEGIN SELECT 9 AS id INTO old; DELETE FROM t WHERE id = old.id; RETURN NULL; END $$;
		CREATE TRIGGER shadow AFTER UPDATE ON shifted FOR EACH ROW EXECUTE FUNCTION shadow();
		CREATE FUNCTION sweep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN DELETE FROM secret WHERE k IN (SELECT id FROM t); RETURN NULL; END $$;
		CREATE TRIGGER sweep AFTER DELETE ON shifted REFERENCING OLD TABLE AS t EXECUTE FUNCTION sweep();

		CREATE VIEW front AS SELECT count(*) n FROM doc;
		CREATE TRIGGER sweep INSTEAD OF INSERT ON front FOR EACH ROW EXECUTE FUNCTION sweep();
		CREATE TABLE ruled (id int);
		CREATE RULE copy AS ON INSERT TO ruled DO ALSO UPDATE secret SET v = NEW.id WHERE k = 1;`).check(`
		UPDATE doc SET body = 'x' WHERE id = 1
			read doc(*) id=1; write audit(+,doc) doc=1; write doc(body,updated_at) id=1; probe audit(no existence,id)
		run DELETE FROM doc WHERE id = 1
			read doc(*) id=1
		UPDATE shifted SET v = 0 WHERE id = 1
			read shifted(*) id=1; read t(id); write shifted(v) id=1; write t(*)
		INSERT INTO shifted VALUES (1, 2)
			read t(id,v) v=2; write shifted(*) v=2; write t(*) v=2
		run DELETE FROM shifted WHERE id = 1
			read secret(k); read shifted(*) id=1; write secret(*)
		INSERT INTO front VALUES (1)
			read secret(k); read t(id); write secret(*)
		INSERT INTO ruled VALUES (5)
			read secret(k) k=1; write ruled(*) id=5; write secret(v) k=1`)
}

func TestFunctionsCountWhereverTheyHide(t *testing.T) {
	newDatabase(t, hiddenSchema+`
		CREATE TABLE defaulted (id int DEFAULT peek(1), tag text DEFAULT 'new');
		CREATE DOMAIN checked AS int CHECK (VALUE > peek(1));
		CREATE TABLE domained (id checked);
		CREATE TABLE guarded (id int, owner int);
		ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
		CREATE POLICY mine ON guarded USING (owner IN (SELECT k FROM secret));
		CREATE FUNCTION near(int, text) RETURNS bool LANGUAGE sql RETURN peek($1) > 0;
		CREATE OPERATOR >= (LEFTARG = int, RIGHTARG = text, FUNCTION = near);
		CREATE FUNCTION step(int, int) RETURNS int LANGUAGE sql AS 'SELECT peek($2)';
		CREATE AGGREGATE folded(int) (SFUNC = step, STYPE = int);
		CREATE FUNCTION to_point(int) RETURNS point LANGUAGE sql SET search_path = public AS 'SELECT point(peek($1), 0)';
		CREATE CAST (int AS point) WITH FUNCTION to_point;
		CREATE FUNCTION field(t) RETURNS int LANGUAGE sql AS 'SELECT peek(1)';
		CREATE FUNCTION bump(n int) RETURNS bool LANGUAGE plpgsql AS $$ BEGIN UPDATE secret SET v = n; RETURN bump(n); END $$;
		CREATE PROCEDURE wipe() LANGUAGE sql AS 'DELETE FROM secret';
		CREATE SCHEMA other;
		CREATE TABLE other.secret (z int);
		CREATE FUNCTION elsewhere() RETURNS bigint LANGUAGE sql SET search_path = other AS 'SELECT sum(z) FROM secret';`).check(`
		SELECT peek(1)
			read secret(k,v) k=1
		INSERT INTO defaulted DEFAULT VALUES
			read secret(k,v) k=1; write defaulted(*) tag=new
		INSERT INTO defaulted VALUES (1)
			write defaulted(*) id=1 tag=new
		INSERT INTO domained VALUES (1)
			read secret(k,v) k=1; write domained(*) id=1
		SELECT 1::checked
			read secret(k,v) k=1
		SELECT 1 FROM guarded WHERE id = 1
			read guarded(id,owner) id=1; read secret(k)
		SELECT 1 FROM t WHERE id >= '1'::text
			read secret(k,v); read t(id)
		SELECT folded(v) FROM t
			read secret(k,v); read t(v)
		SELECT 1::point
			read secret(k,v)
		SELECT t.field FROM t
			read secret(k,v) k=1; read t(*)
		SELECT 1 FROM t WHERE bump(v) AND id = 1
			read secret(); read t(id,v); write secret(v)
		SELECT 1 FROM t, bump(v) WHERE t.id = 1
			read secret(); read t(id,v); write secret(v)
		CALL wipe()
			read secret(); write secret(*)
		SELECT elsewhere()
			read secret(z)
		SELECT dynamic()
			widest
		SELECT query_to_xml('SELECT 1', true, true, '')
			widest
		SELECT set_config('search_path', 'other', true), peek(1)
			widest
		SELECT set_config('app.tenant', 'other', true), peek(1)
			read secret(k,v) k=1`)
}

func TestDeclarationsStandForDynamicSQL(t *testing.T) {
	d := newDatabase(t, hiddenSchema)
	d.analyzer = analyzer.New([]stmt.Declaration{
		{Function: "Public.dynamic", Reads: []string{`"secret"`}, Writes: []string{"public.t"}},
		{Function: "peek", Reads: []string{"no such"}},
	})
	d.check(`
		SELECT dynamic()
			read secret(*); read t(*); write t(*)
		SELECT peek(1)
			widest`)
}

func TestNamesResolveAsOnTheServer(t *testing.T) {
	d := newDatabase(t, `
		CREATE TABLE whole (id int, part int) PARTITION BY LIST (part);
		CREATE TABLE piece (part int, id int);
		ALTER TABLE whole ATTACH PARTITION piece FOR VALUES IN (1);
		CREATE TABLE t (shared int);
		CREATE SCHEMA other;
		CREATE TABLE other.t (elsewhere int);`)
	d.check(`
		SELECT 1 FROM piece WHERE id = 1
			read whole(id) id=1
		UPDATE whole SET part = 2 WHERE id = 1
			read whole(*) id=1; write whole(*) id=1
		SELECT * FROM t
			read t(shared)`)
	d.alter("SET search_path = other, public")
	d.check("SELECT * FROM t\nread t(elsewhere)")
	d.alter("CREATE TEMP TABLE t (private int)")
	d.check("INSERT INTO t SELECT shared FROM public.t\nread t(shared)")
}
