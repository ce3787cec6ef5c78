// Package generate draws random schemas, and schedules of transactions on them.
//
// What a statement answers and does depends only on the rows that it sees, never on
// their physical order or the plan. So a serial run can be compared with another.
package generate

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

const (
	tablesPerSchema = 3
	seededRows      = 3
	seedsPerSchema  = 4
)

// Namespace holds a schema's objects. It must be first on the search path.
const Namespace = "work"

// Schema is a few tables with the columns id, a, b, ref and n, and what hangs on them.
type Schema struct {
	// DDL creates the objects, and each of Seeds fills the empty tables.
	DDL   []string
	Seeds []string
	// Stored names the relations that between them hold every row.
	Stored []string

	features Features
	suffix   string
	a, b     kind
	tables   []*table
	reaches  []reach
	// busy is the table that contended schedules use most.
	busy *table
}

// reach says that a write to one table does hidden work on a column of another.
type reach struct {
	from, to *table
	column   string
}

type table struct {
	name string
	// aliases are other ways to some of its rows: views, partitions and children.
	aliases []string
	// arbiters are what ON CONFLICT may name.
	arbiters []string
	// child is set if a table inherits from it.
	child                                    string
	keyed, uniqueA, partitioned, isGenerated bool
}

type dice struct{ *rand.Rand }

func (d dice) chance(percent int) bool { return d.IntN(100) < percent }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

// NewSchema draws a schema. Its names end in number, so that a client which knows an
// earlier schema finds them unknown, and has no stale idea of them.
func NewSchema(random *rand.Rand, number int, f Features) *Schema {
	d := dice{random}
	all := kinds(f)
	s := &Schema{features: f, suffix: fmt.Sprintf("_%d", number), a: pick(d, all...), b: pick(d, append(all, boolKind, idKind)...)}
	for i := range tablesPerSchema {
		t := &table{name: s.name(string(rune('p' + i)))}
		s.createTable(d, t)
		s.addKeys(d, t)
		s.addViews(d, t)
		s.tables, s.Stored = append(s.tables, t), append(s.Stored, t.name)
	}
	s.addFunctions(d)
	s.addTrigger(d)
	s.addLateReaders(d)
	s.add("CREATE TABLE %s (id int PRIMARY KEY, up int)", s.name("flag"))
	s.Stored = append(s.Stored, s.name("flag"))
	for range seedsPerSchema {
		s.Seeds = append(s.Seeds, s.seed(d))
	}
	return s
}

func (s *Schema) name(stem string) string { return stem + s.suffix }

func (s *Schema) add(format string, args ...any) { s.DDL = append(s.DDL, fmt.Sprintf(format, args...)) }

func (s *Schema) createTable(d dice, t *table) {
	parts := []string{
		"id int NOT NULL", "a " + s.a.column, "b " + s.b.column + " DEFAULT " + literal(pick(d, s.b.values[0]...)),
		"ref int DEFAULT 2", "n int NOT NULL DEFAULT 0",
	}
	if t.isGenerated = d.chance(25); t.isGenerated {
		parts = append(parts, "g int GENERATED ALWAYS AS (coalesce(ref, 0) + n) STORED")
	}
	if d.chance(20) {
		parts = append(parts, "CONSTRAINT small CHECK (n + ref < 6)")
	}
	columns := strings.Join(parts, ", ")
	if t.partitioned = d.chance(25); t.partitioned {
		way := pick(d,
			[3]string{"RANGE", "FOR VALUES FROM (MINVALUE) TO (3)", "DEFAULT"},
			[3]string{"LIST", "FOR VALUES IN (1, 4)", "DEFAULT"},
			[3]string{"HASH", "FOR VALUES WITH (MODULUS 2, REMAINDER 0)", "FOR VALUES WITH (MODULUS 2, REMAINDER 1)"})
		s.add("CREATE TABLE %s (%s) PARTITION BY %s (id)", t.name, columns, way[0])
		for i, bound := range way[1:] {
			partition := fmt.Sprintf("%s_part%d", t.name, i)
			s.add("CREATE TABLE %s (%s)", partition, strings.Join(parts, ", "))
			s.add("ALTER TABLE %s ATTACH PARTITION %s %s", t.name, partition, bound)
			slices.Reverse(parts) // a partition's columns need not be in its parent's order
			t.aliases = append(t.aliases, partition)
		}
		return
	}
	s.add("CREATE TABLE %s (%s)", t.name, columns)
	if d.chance(12) {
		t.child = t.name + "_child"
		s.add("CREATE TABLE %s () INHERITS (%s)", t.child, t.name)
		t.aliases = append(t.aliases, t.child)
	}
}

func (s *Schema) addKeys(d dice, t *table) {
	if d.chance(60) {
		s.add("CREATE INDEX ON %s (%s)", t.name, pick(d, "a", "b", "ref", "a, b", "ref, n"))
	}
	if !s.features.Keys {
		return
	}
	if t.keyed = d.chance(85); t.keyed {
		s.add("ALTER TABLE %s ADD PRIMARY KEY (id)", t.name)
		t.arbiters = append(t.arbiters, "(id)")
	}
	if !t.partitioned && d.chance(8) {
		s.add("CREATE UNIQUE INDEX ON %s ((id %% 3))", t.name)
	}
	referable := false
	if t.uniqueA = !t.partitioned && d.chance(50); t.uniqueA {
		switch d.IntN(6) {
		case 0:
			s.add("ALTER TABLE %s ADD UNIQUE (a) DEFERRABLE INITIALLY %s", t.name, pick(d, "DEFERRED", "IMMEDIATE"))
		case 1:
			s.add("CREATE UNIQUE INDEX ON %s (a) WHERE n > 0", t.name)
			t.arbiters = append(t.arbiters, "(a) WHERE n > 0")
		case 2:
			s.add("ALTER TABLE %s ADD UNIQUE (a, ref)", t.name)
			t.arbiters = append(t.arbiters, "(a, ref)")
		case 3:
			s.add("ALTER TABLE %s ADD EXCLUDE (a WITH =)", t.name)
		default:
			s.add("ALTER TABLE %s ADD UNIQUE (a)", t.name)
			t.arbiters, referable = append(t.arbiters, "(a)"), true
		}
	}
	if len(s.tables) == 0 || d.chance(40) {
		return
	}
	parent := pick(d, s.tables...)
	action := func() string {
		return pick(d, "CASCADE", "CASCADE", "SET NULL", "SET DEFAULT", "NO ACTION", "RESTRICT")
	}
	rules := fmt.Sprintf("ON DELETE %s ON UPDATE %s%s", action(), action(), pick(d, "", "", "", " INITIALLY DEFERRED"))
	switch {
	case parent.child != "":
	case slices.Contains(parent.arbiters, "(a)") && (referable || d.chance(50)):
		s.add("ALTER TABLE %s ADD FOREIGN KEY (a) REFERENCES %s (a) %s", t.name, parent.name, rules)
		s.reaches = append(s.reaches, reach{parent, t, "a"})
	case parent.keyed:
		s.add("ALTER TABLE %s ADD FOREIGN KEY (ref) REFERENCES %s (id) %s", t.name, parent.name, rules)
		s.reaches = append(s.reaches, reach{parent, t, "ref"})
	}
}

func (s *Schema) addViews(d dice, t *table) {
	if d.chance(40) {
		return
	}
	view := t.name + "_view"
	columns := pick(d, "id, a, b, ref, n", "n, b, a, ref, id", "ref AS id, a, b, id AS ref, n")
	filter := pick(d, "", " WHERE n < 2", " WHERE ref = 2", " WHERE a <> "+literal(s.a.values[0][0]), " WHERE n > 0 WITH CHECK OPTION")
	s.add("CREATE VIEW %s AS SELECT %s FROM %s%s", view, columns, t.name, filter)
	t.aliases = append(t.aliases, view)
}

func (s *Schema) addFunctions(d dice) {
	name := func() string { return pick(d, s.tables...).name }
	s.add("CREATE VIEW %s AS SELECT x.id, y.a, x.b, y.ref, x.n + y.n AS n FROM %s x %s %s y ON y.id = x.ref",
		s.name("joined"), name(), pick(d, "JOIN", "LEFT JOIN"), name())
	s.add("CREATE FUNCTION %s(k int) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT sum(n) FROM %s WHERE %s = k'",
		s.name("total"), name(), pick(d, "id", "ref"))
	s.add("CREATE FUNCTION %s(k int, v %s) RETURNS int LANGUAGE plpgsql AS $$ BEGIN %s; RETURN k; END $$", s.name("act"), s.a.cast, pick(d,
		fmt.Sprintf("IF EXISTS (SELECT FROM %s WHERE a = v) THEN UPDATE %s SET n = n + 1 WHERE id = k; END IF", name(), name()),
		fmt.Sprintf("k := k + 1; DELETE FROM %s WHERE id = k; GET DIAGNOSTICS k = ROW_COUNT", name()),
		fmt.Sprintf("SELECT count(*) INTO k FROM %s WHERE ref = k; UPDATE %s SET n = k WHERE a = v", name(), name()),
		fmt.Sprintf("BEGIN INSERT INTO %s (id, a) VALUES (k, v); EXCEPTION WHEN integrity_constraint_violation THEN k := -1; END", name()),
		fmt.Sprintf("EXECUTE 'SELECT count(*) FROM %s WHERE ref = $1' INTO k USING k", name())))
}

// addTrigger adds at most one, which keeps off its own table. More could make the
// order of rows matter.
func (s *Schema) addTrigger(d dice) {
	order := d.Perm(len(s.tables))
	on, other := s.tables[order[0]], s.tables[order[1]]
	key := pick(d, "id", "a", "ref")
	create, each := "TRIGGER", "FOR EACH ROW"
	var when, body string
	switch d.IntN(8) {
	case 0:
		when, body = "BEFORE INSERT OR UPDATE", fmt.Sprintf("NEW.n := (SELECT count(*) FROM %s WHERE %s = NEW.%[2]s)", other.name, key)
	case 1:
		when, body = "BEFORE UPDATE OF n, b", "NEW.ref := NEW.id"
	case 2:
		when, body = "AFTER UPDATE OR DELETE", fmt.Sprintf("UPDATE %s SET n = n + 1 WHERE %s = OLD.%[2]s", other.name, key)
	case 3:
		create, each, when = "CONSTRAINT TRIGGER", "INITIALLY DEFERRED FOR EACH ROW", "AFTER INSERT OR UPDATE"
		body = fmt.Sprintf("UPDATE %s SET n = n + 1 WHERE %s = NEW.%[2]s", other.name, key)
	case 4:
		when = "BEFORE INSERT OR UPDATE"
		body = fmt.Sprintf("IF EXISTS (SELECT FROM %s WHERE %s = NEW.%[2]s AND n > 1) THEN RETURN NULL; END IF", other.name, key)
	case 5:
		each, when = "REFERENCING NEW TABLE AS added FOR EACH STATEMENT", "AFTER INSERT"
		body = fmt.Sprintf("DELETE FROM %s WHERE %s IN (SELECT %[2]s FROM added)", other.name, key)
	default:
		return
	}
	s.reaches = append(s.reaches, reach{on, other, key}, reach{on, other, "n"})
	s.add("CREATE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN %s; RETURN NEW; END $$", s.name("fire"), body)
	s.add("CREATE %s fire %s ON %s %s EXECUTE FUNCTION %s()", create, when, on.name, each, s.name("fire"))
}

// addLateReaders adds what reads later than its statement began: functions that read
// again after a wait, and a deferred trigger.
func (s *Schema) addLateReaders(d dice) {
	s.busy = pick(d, s.tables...)
	busy, note := s.busy.name, s.name("note")
	sum := fmt.Sprintf("(SELECT coalesce(sum(n), 0) FROM %s%s)", busy, pick(d, "", " WHERE id = k", " WHERE id <> k"))
	lock := fmt.Sprintf("PERFORM FROM %s WHERE id = k FOR %s", busy, pick(d, "UPDATE", "SHARE"))
	bump := fmt.Sprintf("UPDATE %s SET n = n + 1 WHERE id = k", busy)
	s.add("CREATE FUNCTION %s(k int) RETURNS bigint VOLATILE LANGUAGE sql AS 'SELECT %s'", s.name("peek"), sum)
	s.add("CREATE FUNCTION %s(k int) RETURNS text LANGUAGE plpgsql AS $$ DECLARE first bigint := %s; BEGIN %s; RETURN first || ' ' || %[2]s; END $$",
		s.name("twice"), sum, pick(d, lock, lock, bump, "PERFORM pg_advisory_xact_lock(1)"))
	order := ""
	if !s.busy.keyed || s.busy.child != "" {
		order = " ORDER BY n"
	}
	s.add("CREATE FUNCTION %s(k int) RETURNS int LANGUAGE plpgsql AS $$ DECLARE v int; BEGIN SELECT n INTO v FROM %s WHERE id = k%s FOR UPDATE; "+
		"RAISE 'undo'; EXCEPTION WHEN raise_exception THEN RETURN v; END $$", s.name("caught"), busy, order)
	s.add("CREATE TABLE %s (id int, n bigint); CREATE TABLE %s (id int); CREATE INDEX ON %[2]s (id)", note, s.name("aside"))
	s.Stored = append(s.Stored, note, s.name("aside"))
	if d.chance(25) {
		return
	}
	record := fmt.Sprintf("INSERT INTO %s VALUES (NULL, %s)", note, sum)
	s.add("CREATE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql AS $$ DECLARE k int := NEW.id; BEGIN %s; RETURN NULL; END $$",
		s.name("noted"), pick(d, record, record, bump, record+"; "+lock+"; "+record))
	s.add("CREATE CONSTRAINT TRIGGER noted AFTER INSERT ON %s INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.id IS NOT NULL) EXECUTE FUNCTION %s()", note, s.name("noted"))
}

// seed returns rows that meet every constraint, to be inserted with triggers off.
func (s *Schema) seed(d dice) string {
	orNull := func(spellings []string) string {
		if d.chance(12) {
			return "NULL"
		}
		return literal(spellings[0])
	}
	statements := []string{fmt.Sprintf("INSERT INTO %s VALUES (1, 0); INSERT INTO %s VALUES (2)", s.name("flag"), s.name("aside"))}
	for _, t := range s.tables {
		var rows []string
		for i, distinct := range d.Perm(seededRows) {
			a := orNull(s.a.values[d.IntN(seededRows)])
			if t.uniqueA {
				a = literal(s.a.values[distinct][0])
			}
			rows = append(rows, fmt.Sprintf("(%d, %s, %s, %s, %d)", i+1, a, orNull(pick(d, s.b.values...)), orNull(idKind.values[d.IntN(seededRows)]), d.IntN(3)))
		}
		if t.child != "" {
			statements, rows = append(statements, fmt.Sprintf("INSERT INTO %s VALUES %s", t.child, rows[0])), rows[1:]
		}
		statements = append(statements, fmt.Sprintf("INSERT INTO %s VALUES %s", t.name, strings.Join(rows, ", ")))
	}
	return strings.Join(statements, ";\n")
}
