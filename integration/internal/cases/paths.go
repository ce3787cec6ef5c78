package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// latePaths covers names that mean something else where and when the server resolves them.
func latePaths() []schedule.Case {
	const (
		twoStocks = "CREATE SCHEMA annex; CREATE TABLE stock (sku int); CREATE TABLE annex.stock (sku int);"
		tally     = "CREATE FUNCTION tally() RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN RETURN (SELECT count(*) FROM stock); END $$;"
		toAnnex   = "SET LOCAL search_path = annex"
	)
	stockAnnex := turn("INSERT INTO annex.stock VALUES (1)")
	return duels(
		duel{
			name: "a deferred trigger runs under the path at COMMIT",
			schema: twoStocks + "CREATE TABLE deliveries (sku int);" + triggerFunction("INSERT INTO stock VALUES (new.sku)") +
				"CREATE CONSTRAINT TRIGGER fire AFTER INSERT ON deliveries INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fire()",
			a1: turn("SELECT count(*) FROM annex.stock WHERE sku = 1"), b1: turn("SELECT count(*) FROM annex.stock WHERE sku = 2"),
			a2: turn("INSERT INTO deliveries VALUES (2)", toAnnex), b2: turn("INSERT INTO deliveries VALUES (1)", toAnnex),
		},
		duel{
			name: "a cursor runs under the path at FETCH", schema: twoStocks + tally,
			a1: turn("DECLARE pending CURSOR FOR SELECT tally()", toAnnex, "FETCH pending"), b2: stockAnnex,
		},
		duel{
			name: "a cast runs under the path of the function that casts",
			schema: twoStocks + `CREATE TYPE shelf AS (held bigint);
				CREATE FUNCTION to_shelf(int) RETURNS shelf LANGUAGE plpgsql AS $$
					BEGIN RETURN ROW((SELECT count(*) FROM stock WHERE sku = $1)); END $$;
				CREATE CAST (int AS shelf) WITH FUNCTION to_shelf(int);
				CREATE FUNCTION held_in_annex() RETURNS bigint LANGUAGE sql SET search_path = annex AS 'SELECT (1::public.shelf).held'`,
			a1: turn("SELECT held_in_annex()"), b2: stockAnnex,
		},
		duel{
			name: "SECURITY DEFINER changes what $user means",
			schema: "CREATE TABLE stock (sku int);" + tally + `ALTER FUNCTION tally SECURITY DEFINER;
				GRANT ALL ON marks, stock TO PUBLIC;
				CREATE SCHEMA AUTHORIZATION CURRENT_USER CREATE TABLE stock (sku int)`,
			// Any role will do that is not the owner, and this one is on every server.
			aSession: []string{"SET ROLE pg_monitor"},
			a1:       turn("SELECT tally()"), b2: turn("INSERT INTO stock VALUES (1)"),
		},
		duel{
			name: "old in a trigger's RETURNING is the updated row", since: 18,
			schema: `CREATE TABLE stock (sku int); CREATE TABLE orders (sku int, available bigint); CREATE TABLE offers (sku int, taken bool);
				CREATE FUNCTION take() RETURNS trigger LANGUAGE plpgsql AS $$
					#variable_conflict use_column
					BEGIN
						UPDATE offers SET taken = true RETURNING (SELECT count(*) FROM stock s WHERE s.sku = old.sku) INTO new.available;
						RETURN new;
					END $$;
				CREATE TRIGGER take BEFORE UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION take()`,
			seed: "INSERT INTO orders VALUES (1, 0); INSERT INTO offers VALUES (2, false)",
			a1:   turn("UPDATE orders SET available = 0 WHERE sku = 1"), b2: turn("INSERT INTO stock VALUES (2)"),
		},
	)
}
