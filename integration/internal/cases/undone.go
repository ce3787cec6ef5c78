package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// undoneWrites covers writes that are rolled back: they leave no lock, but what
// the transaction learnt from them stays.
func undoneWrites() []schedule.Case {
	const (
		jobs = `
			CREATE TABLE jobs (id int PRIMARY KEY, queue text, cost int);
			CREATE INDEX ON jobs (queue);`
		twoJobs = "INSERT INTO jobs VALUES (1, 'idle', 0), (2, 'idle', 0)"
	)
	peek := func(id, queue string) []step {
		return turn("SAVEPOINT peek", "UPDATE jobs SET queue = '"+queue+"' WHERE id = "+id,
			"SELECT sum(cost) FROM jobs WHERE queue = '"+queue+"'", "ROLLBACK TO peek")
	}
	charge := func(id string) []step { return turn("UPDATE jobs SET cost = 5 WHERE id = " + id) }
	attempt := func(statement, condition string) string {
		return `CREATE FUNCTION attempt() RETURNS bool LANGUAGE plpgsql AS $$
			BEGIN ` + statement + `; RETURN true; EXCEPTION WHEN ` + condition + ` THEN RETURN false; END $$;`
	}
	return duels(
		duel{
			name: "own version read before ROLLBACK TO", schema: jobs, seed: twoJobs,
			a1: peek("1", "fast"), b1: peek("2", "slow"), a2: charge("2"), b2: charge("1"),
		},
		duel{
			name: "own version read before an exception", seed: twoJobs,
			schema: jobs + `CREATE FUNCTION peek(job int, target text) RETURNS int LANGUAGE plpgsql AS $$
				DECLARE total int;
				BEGIN
					UPDATE jobs SET queue = target WHERE id = job;
					SELECT sum(cost) INTO total FROM jobs WHERE queue = target;
					RAISE 'undo';
				EXCEPTION WHEN raise_exception THEN RETURN total;
				END $$`,
			a1: turn("SELECT peek(1, 'fast')"), b1: turn("SELECT peek(2, 'slow')"), a2: charge("2"), b2: charge("1"),
		},
		duel{
			name: "RETURNING old read before an exception", since: 18, seed: twoJobs,
			schema: jobs + `CREATE FUNCTION peek() RETURNS int LANGUAGE plpgsql AS $$
				DECLARE seen int;
				BEGIN
					UPDATE jobs SET queue = 'fast' WHERE id = 1 RETURNING old.cost INTO seen;
					RAISE 'undo';
				EXCEPTION WHEN raise_exception THEN RETURN seen;
				END $$`,
			a1: turn("SELECT peek()"), b2: charge("1"),
		},
		duel{
			name: "caught failure of an index expression",
			schema: `CREATE TABLE spans (id int, lo int, hi int);
				CREATE INDEX ON spans ((100 / (hi - lo))) WHERE lo <> 0;` +
				attempt("UPDATE spans SET lo = 4 WHERE id = 1", "division_by_zero"),
			seed: "INSERT INTO spans VALUES (1, 0, 4)",
			a1:   turn("SELECT attempt()"), b2: turn("UPDATE spans SET hi = 9 WHERE id = 1"),
		},
		duel{
			name: "caught NOT NULL of the new partition",
			schema: `CREATE TABLE parcels (id int, sent bool, address text) PARTITION BY LIST (sent);
				CREATE TABLE parcels_held PARTITION OF parcels FOR VALUES IN (false);
				CREATE TABLE parcels_sent PARTITION OF parcels (address NOT NULL) FOR VALUES IN (true);` +
				attempt("UPDATE parcels SET sent = true WHERE id = 1", "not_null_violation"),
			seed: "INSERT INTO parcels VALUES (1, false, NULL)",
			a1:   turn("SELECT attempt()"), b2: turn("UPDATE parcels SET address = 'home' WHERE id = 1"),
		},
	)
}
