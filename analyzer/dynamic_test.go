package analyzer_test

import "testing"

func TestDynamicSQLCountsAsWhatItMayRun(t *testing.T) {
	newDatabase(t, `
		CREATE TABLE a (id int, v int); CREATE TABLE ab (id int, v int); CREATE TABLE "B c" (id int); CREATE TABLE "order" (id int);
		CREATE TABLE doc (id int); CREATE TABLE doc_log (id int);
		CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			EXECUTE format('INSERT INTO %I.%I_log VALUES ($1)', TG_TABLE_SCHEMA, TG_TABLE_NAME) USING NEW.id; RETURN NULL; END $$;
		CREATE TRIGGER log AFTER INSERT ON doc FOR EACH ROW EXECUTE FUNCTION log();
		CREATE FUNCTION own() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			EXECUTE 'SELECT id FROM ' || TG_RELID::regclass; RETURN NULL; END $$;
		CREATE TRIGGER own AFTER INSERT ON "order" EXECUTE FUNCTION own();
		CREATE FUNCTION renamed() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			TG_TABLE_NAME := 'a'; EXECUTE 'DELETE FROM ' || TG_TABLE_NAME; RETURN NULL; END $$;
		CREATE TRIGGER renamed AFTER INSERT ON "B c" EXECUTE FUNCTION renamed();
		CREATE FUNCTION second(k int) RETURNS SETOF int LANGUAGE plpgsql AS $$ BEGIN
			RETURN QUERY EXECUTE 'SELECT v FROM a WHERE id = $1' USING k + 1; END $$;`).check(`
		INSERT INTO doc VALUES (1)
			write doc(*) id=1; write doc_log(*) id=1
		INSERT INTO "order" VALUES (1)
			read order(id); write order(*) id=1; probe pg_class(*)
		INSERT INTO "B c" VALUES (1)
			widest
		SELECT second(1)
			read a(id,v)
		DO $$ BEGIN EXECUTE format('SELECT FROM %2$I, %1$I, %I x WHERE 1 %% 1 = 0', 'order', 'B c'); END $$
			read B c(); read order()
		DO $$ BEGIN EXECUTE format('SELECT FROM %Ib', 'a'); END $$
			read a(); read ab()
		DO $$ BEGIN EXECUTE 'SELECT FROM a WHERE id = 1 AND v = ' || quote_literal(random()); END $$
			read a(id,v) id=1
		DO $$ DECLARE s text; BEGIN EXECUTE concat('SELECT FROM a', s); s := 'b'; END $$
			read a(); read ab()
		DO $$ DECLARE s text := 'a'; BEGIN s := s || 'b'; EXECUTE 'TABLE ' || s; END $$
			widest
		DO $$ DECLARE s varchar(1) := 'a '; BEGIN EXECUTE 'SELECT FROM ' || s || 'b'; END $$
			widest
		DO $$ DECLARE s text := 'a'; other ALIAS FOR s; BEGIN other := 'ab'; EXECUTE 'TABLE ' || s; END $$
			widest
		DO $$ DECLARE s text := 'a'; BEGIN DECLARE s text := 'ab'; BEGIN END; EXECUTE 'TABLE ' || s; END $$
			widest
		DO $$ BEGIN EXECUTE format('SELECT 1 -- %L', random()); END $$
			widest
		DO $$ BEGIN EXECUTE format('SELECT E%L', random()); END $$
			widest
		DO $$ BEGIN EXECUTE format('SELECT FROM %2sb', 'a'); END $$
			widest
		DO $$ BEGIN EXECUTE 'SELECT 1; DELETE FROM a'; END $$
			widest
		DO $$ BEGIN EXECUTE 'DROP TABLE a'; END $$
			widest`)
}
