package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// assumedValues covers values that look new, known or unchanged, and are not.
func assumedValues() []schedule.Case {
	// A can take key 1 only because B frees it, yet A still sees B's row.
	freed := func(name, schema, seed string) duel {
		return duel{
			name: name, schema: schema, seed: seed + "INSERT INTO seats OVERRIDING SYSTEM VALUE VALUES (1, 'ann')",
			a1: turn("SELECT count(*) FROM seats"), b1: takeSnapshot,
			a2: turn("INSERT INTO seats (holder) VALUES ('bob')"), b2: turn("DELETE FROM seats WHERE holder = 'ann'"),
		}
	}
	// The WHERE clauses fix the generated column, but the trigger sees NULL.
	nullInTrigger := func(name string, since int, storage, when, record string) duel {
		return duel{
			name: name, since: since,
			schema: `CREATE TABLE squares (side int PRIMARY KEY, colour text, area int GENERATED ALWAYS AS (side * side) ` + storage + `);
				CREATE TABLE painted (side int, area int);` +
				trigger(when+" UPDATE ON squares", "INSERT INTO painted VALUES ("+record+".side, "+record+".area)"),
			seed: "INSERT INTO squares VALUES (2, 'red'), (3, 'red')",
			a1:   turn("SELECT count(*) FROM painted WHERE side = 2 AND area IS NULL"),
			b1:   turn("SELECT count(*) FROM painted WHERE side = 3 AND area IS NULL"),
			a2:   turn("UPDATE squares SET colour = 'blue' WHERE side = 3 AND area = 9"),
			b2:   turn("UPDATE squares SET colour = 'blue' WHERE side = 2 AND area = 4"),
		}
	}
	respell := func(size string) []step {
		return turn("INSERT INTO sizes VALUES (" + size + ") ON CONFLICT (size) DO UPDATE SET size = excluded.size")
	}
	const serialSeats = "CREATE TABLE seats (id serial PRIMARY KEY, holder text)"
	return duels(
		freed("a serial key that was freed", serialSeats, ""),
		freed("an identity key that was freed", "CREATE TABLE seats (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, holder text)", ""),
		freed("a key that was freed before its sequence cycled",
			"CREATE SEQUENCE seat_ids MAXVALUE 3 CYCLE; CREATE TABLE seats (id int PRIMARY KEY DEFAULT nextval('seat_ids'), holder text)",
			"SELECT setval('seat_ids', 3);"),
		duel{
			name: "DO NOTHING on a serial key in use", beyondNative: true, unstable: []string{"id"}, schema: serialSeats, seed: "INSERT INTO seats VALUES (1, 'ann')",
			a1: turn("INSERT INTO seats DEFAULT VALUES ON CONFLICT DO NOTHING"), b2: turn("DELETE FROM seats WHERE id = 1"),
		},
		duel{
			name: "an upsert respells its key and cascades",
			schema: `CREATE TABLE sizes (size numeric PRIMARY KEY);
				CREATE TABLE shoes (size numeric REFERENCES sizes ON UPDATE CASCADE)`,
			seed: "INSERT INTO sizes VALUES (7), (8); INSERT INTO shoes VALUES (7), (8)",
			a1:   turn("SELECT size::text FROM shoes WHERE size = 7"), b1: turn("SELECT size::text FROM shoes WHERE size = 8"),
			a2: respell("8.0"), b2: respell("7.0"),
		},
		nullInTrigger("a stored column is NULL in NEW before the write", 0, "STORED", "BEFORE", "new"),
		nullInTrigger("a virtual column is NULL in OLD", 18, "VIRTUAL", "BEFORE", "old"),
		nullInTrigger("a virtual column is NULL in NEW after the write", 18, "VIRTUAL", "AFTER", "new"),
		duel{
			name: "a BEFORE trigger has every generated column computed again",
			schema: `CREATE TABLE rates (percent int);
				CREATE FUNCTION tax_on(net int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
					BEGIN RETURN (SELECT net * percent / 100 FROM rates); END $$;
				CREATE TABLE bills (id int PRIMARY KEY, note text, net int, tax int GENERATED ALWAYS AS (tax_on(net)) STORED);` +
				trigger("BEFORE UPDATE ON bills", "NULL"),
			seed: "INSERT INTO rates VALUES (10); INSERT INTO bills VALUES (1, '', 100)",
			a1:   turn("UPDATE bills SET note = 'paid' WHERE id = 1"), b2: turn("UPDATE rates SET percent = 20"),
		},
	)
}
