package appends

import (
	"strconv"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// A key's row does not exist until its first append, so reads meet phantoms.
const schema = `CREATE TABLE lists (key bigint PRIMARY KEY, family bigint NOT NULL, elements text NOT NULL);
	CREATE INDEX ON lists (family);
	CREATE FUNCTION read_twice(one bigint, other bigint) RETURNS SETOF lists LANGUAGE plpgsql AS $$ BEGIN
		RETURN QUERY SELECT * FROM lists WHERE key = one;
		RETURN QUERY SELECT * FROM lists WHERE key = other FOR SHARE;
	END $$;
	CREATE TABLE later (LIKE lists);
	CREATE FUNCTION append_later() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
		INSERT INTO lists VALUES (NEW.key, NEW.family, NEW.elements) ` + orAppend + `;
		RETURN NULL;
	END $$;
	CREATE CONSTRAINT TRIGGER append AFTER INSERT ON later INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION append_later()`

const (
	selectLists = "SELECT key, elements FROM lists WHERE "
	returning   = " RETURNING key, elements"
	insertList  = "INSERT INTO lists VALUES ($1, $2, $3) "
	orAppend    = "ON CONFLICT (key) DO UPDATE SET elements = lists.elements || excluded.elements"
)

func request(op schedule.Op, sql string, args ...int64) schedule.Request {
	r := schedule.Request{Op: op, SQL: sql}
	for _, arg := range args {
		r.Args = append(r.Args, schedule.IntArg(arg))
	}
	return r
}

func command(sql string, args ...int64) step {
	return step{Request: request(schedule.OpExec, sql, args...)}
}

func readStep(sql string, key, keys int64, args ...int64) step {
	return step{Request: request(schedule.OpQuery, sql, args...), key: key, keys: keys}
}

// appendStep has the new element as its last argument.
func (a *actor) appendStep(kind kind, sql string, key int64, args ...int64) step {
	a.lastElement++
	s := step{Request: request(schedule.OpExec, sql, args...), kind: kind, key: key, element: a.lastElement}
	s.Args = append(s.Args, schedule.Arg{Text: " " + strconv.FormatInt(s.element, 10)})
	return s
}

func (a *actor) upsert(key int64) step {
	return a.appendStep(certain, insertList+orAppend, key, key, key/familySize)
}

func (a *actor) strength() string {
	return []string{" FOR UPDATE", " FOR NO KEY UPDATE", " FOR SHARE", " FOR KEY SHARE"}[a.random.IntN(4)]
}

// read draws a query of the key or its family.
func (a *actor) read(key int64) step {
	family := key / familySize
	first, lock := family*familySize, ""
	if a.random.IntN(5) == 0 {
		lock = " ORDER BY key" + a.strength()
	}
	switch roll := a.random.IntN(100); {
	case roll < 46:
		return readStep(selectLists+"key = $1"+lock, key, 1, key)
	case roll < 68:
		return readStep(selectLists+"family = $1"+lock, first, familySize, family)
	case roll < 80:
		return readStep(selectLists+"key IN ($1, $2)"+lock, first, 2, first, first+1)
	case roll < 90:
		return readStep(selectLists+"key BETWEEN $1 AND $2"+lock, first, familySize, first, first+familySize-1)
	case roll < 94:
		s := readStep(selectLists+"family = $1 ORDER BY key LIMIT 2"+a.strength()+" SKIP LOCKED", first, familySize, family)
		s.kind = skipping
		return s
	case roll < 98:
		s := readStep("SELECT y.key, y.elements FROM lists x, lists y WHERE x.key = $1 AND y.family = $2"+a.strength()+" OF x", first, familySize, key, family)
		s.kind, s.via = joined, key
		return s
	}
	return readStep("SELECT key, elements FROM read_twice($1, $2)", first, 2, first, first+1)
}

// write draws statements that append to the key, or try to. Those that put the append
// off until the commit may only come last.
func (a *actor) write(key int64, last bool) []step {
	family := key / familySize
	const update = "UPDATE lists SET elements = elements || $2 WHERE key = $1"
	switch roll := a.random.IntN(100); {
	case roll < 12:
		return []step{a.appendStep(ifPresent, update, key, key)}
	case roll < 20:
		counter := a.appendStep(ifPresent, update+returning, key, key)
		counter.Op, counter.keys = schedule.OpQuery, 1
		return []step{counter}
	case roll < 26:
		return []step{a.appendStep(ifAbsent, insertList+"ON CONFLICT DO NOTHING", key, key, family)}
	case roll < 36:
		lock := []string{"", a.strength()}[a.random.IntN(2)]
		back := a.appendStep(ifPresent, "UPDATE lists SET elements = $2 WHERE key = $1", key, key)
		back.writesBack = true
		return []step{readStep(selectLists+"key = $1"+lock, key, 1, key), back}
	case roll < 39:
		back := a.upsert(key)
		back.writesBack = true
		return []step{readStep("DELETE FROM lists WHERE key = $1"+returning, key, 1, key), back}
	case roll < 40:
		// Two rows trade their keys and their lists, which changes nothing that a query shows.
		first := family * familySize
		return []step{
			command("UPDATE lists SET key = -1 - key WHERE key IN ($1, $2)", first, first+1),
			command(`UPDATE lists x SET (key, elements) = (SELECT -1 - y.key, y.elements FROM lists y
				WHERE y.key IN ($1, $2) ORDER BY y.key = x.key LIMIT 1) WHERE x.key IN ($1, $2)`, -1-first, -2-first),
		}
	case roll < 42:
		undone := a.upsert(key)
		undone.element = 0 // whoever reads it has read what nobody wrote
		if roll == 40 {
			undone = readStep(selectLists+"key = $1 FOR UPDATE", key, 1, key)
		}
		return []step{command(savepoint), undone, command("ROLLBACK TO s"), a.upsert(family*familySize + a.random.Int64N(familySize))}
	case roll < 43 && last:
		return []step{a.appendStep(certain, "INSERT INTO later VALUES ($1, $2, $3)", key, key, family)}
	}
	return []step{a.upsert(key)}
}
