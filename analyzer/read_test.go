package analyzer_test

import "testing"

func TestPredicatesBecomeRegions(t *testing.T) {
	newDatabase(t, plainSchema).check(`
		SELECT v FROM a WHERE id = 1
			read a(id,v) id=1
		SELECT v FROM a WHERE id = 2
			read a(id,v) id=2
		select /* c */ "a".V from PUBLIC."a" where '1'::int = (ID)::bigint -- c
			read a(id,v) id=1
		SELECT count(*) FROM a
			read a()
		SELECT 1 FROM a WHERE id = $1 AND k = - 3 AND v = -(-4) <- 7
			read a(id,k,v) id=7 k=-3 v=4
		SELECT 1 FROM a WHERE id IN (3, 1, NULL, 3) OR id = ANY($1) <- {9,8}
			read a(id) id=1,3,8,9
		SELECT 1 FROM a WHERE id = ANY(ARRAY[1, 2]) AND id <> 2
			read a(id) id=1
		SELECT 1 FROM a WHERE id NOT IN (1, 5)
			read a(id) id=[..1),(1..5),(5..]
		SELECT 1 FROM a WHERE id <> ALL('{}')
			read a(id)
		SELECT 1 FROM a WHERE id > 1 AND id <= 5 OR k IS NULL
			read a(id,k) id=(1..5] | k=null
		SELECT 1 FROM a WHERE NOT (id BETWEEN 1 AND 5 OR ok)
			read a(id,ok) id=[..1),(5..] ok=f
		SELECT 1 FROM a WHERE id BETWEEN SYMMETRIC 5 AND 1 AND ok IS NOT TRUE
			read a(id,ok) id=[1..5] ok=null,f
		SELECT 1 FROM a WHERE (k, v) IN ((1, 2), (3, 4))
			read a(k,v) k=1 v=2 | k=3 v=4
		SELECT 1 FROM a WHERE (k, v) >= (1, 2)
			read a(k,v) k=(1..] | k=1 v=[2..]
		SELECT 1 FROM a WHERE k IS NOT DISTINCT FROM $1 <- NULL
			read a(k) k=null
		SELECT 1 FROM a WHERE k = $1 <- NULL
			nothing
		SELECT 1 FROM a WHERE id = 1 OR k + 1 = 2
			read a(id,k)
		SELECT 1 FROM a WHERE id = 1 AND NOT (k + 1 = 2 AND v = 1)
			read a(id,k,v) id=1
		SELECT 1 FROM a WHERE id = $2 <- 1
			read a(id)
		SELECT $1::float4 FROM a WHERE id = $1 <- 16777217
			read a(id)
		WITH unused AS (SELECT $1::float4) SELECT 1 FROM a WHERE id = $1 <- 16777217
			read a(id)
		SELECT xmin FROM a WHERE id = 1
			read a(*) id=1
		SELECT to_json(a) FROM a
			read a(*)
		SELECT relname FROM pg_class
			read pg_class(*)
		SELECT 1 FROM s WHERE name::text = 'x' AND code >= 'a' AND icu >= 'a' AND loose = 'a' AND m = 'sad'
			read s(name,code,icu,loose,m) name=x code=[a..] m=sad
		SELECT 1 FROM s WHERE code = 'a' COLLATE nocase
			read s(code)
		SELECT 1 FROM s WHERE code = 'abcd'::varchar(2)
			read s(code) code=ab
		SELECT 1 FROM s WHERE code = 'abcd'::varchar(3)
			read s(code) code=abc
		SELECT 1 FROM s WHERE code::varchar(1) = 'a'
			read s(code)
		SELECT FROM WHERE
			widest
		SELECT 1 FROM missing
			widest`)
}

func TestKeysCrossJoinsAndSubqueries(t *testing.T) {
	newDatabase(t, plainSchema).check(`
		SELECT w FROM a JOIN b ON b.id = a.id WHERE a.id = 1
			read a(id) id=1; read b(id,w) id=1
		SELECT w FROM a JOIN b USING (id) WHERE id < 3
			read a(id) id=[..3); read b(id,w) id=[..3)
		SELECT 1 FROM a LEFT JOIN b ON b.k = a.k AND a.v = 2 WHERE a.k = 1 AND b.w IS NULL
			read a(k,v) k=1; read b(k,w) k=1
		SELECT 1 FROM a FULL JOIN b ON b.k = a.k AND a.k = 1 WHERE b.w IS NULL
			read a(k); read b(k,w)
		SELECT 1 FROM s x, s y WHERE x.code = y.loose AND x.code = 'a'
			read s(code) code=a; read s(loose)
		SELECT 1 FROM s x, s y WHERE x.code = y.icu AND x.code > 'a'
			read s(code) code=(a..]; read s(icu)
		SELECT (SELECT sum(w) FROM b WHERE b.k = a.k) FROM a WHERE k = 1
			read a(k) k=1; read b(k,w) k=1
		SELECT 1 FROM a WHERE k = 1 AND NOT EXISTS (SELECT * FROM b WHERE b.k = a.k)
			read a(k) k=1; read b(k) k=1
		SELECT 1 FROM a WHERE k IN (SELECT k FROM b WHERE k = 4)
			read a(k) k=4; read b(k) k=4
		SELECT 1 FROM a WHERE k = 1 AND k NOT IN (SELECT k FROM b)
			read a(k) k=1; read b(k)
		SELECT count(*), (SELECT max(w) FROM b) FROM a WHERE false
			read b(w)
		SELECT v FROM (SELECT * FROM a) x WHERE id = 1
			read a(id,v) id=1
		SELECT 1 FROM (SELECT id FROM a ORDER BY v LIMIT 1) x WHERE id = 1
			read a(id,v)
		SELECT 1 FROM (SELECT id, v FROM a ORDER BY 2 LIMIT 1) x
			read a(id,v)
		SELECT r FROM (SELECT id, rank() OVER (ORDER BY v) r FROM a) x WHERE id = 1
			read a(id,v)
		SELECT 1 FROM (SELECT k FROM a GROUP BY ROLLUP (k)) x WHERE k IS NULL
			read a(k)
		SELECT total FROM sums WHERE k = 3
			read b(k,w) k=3
		SELECT v FROM av WHERE key = 3
			read a(id,v,ok) id=3 ok=t
		SELECT * FROM (SELECT k FROM a UNION SELECT k FROM b) x WHERE k = 1
			read a(k) k=1; read b(k) k=1
		WITH a AS (SELECT k, v FROM a) SELECT v FROM a WHERE k = 1
			read a(k,v) k=1
		WITH RECURSIVE r AS (SELECT id, k FROM a WHERE id = 1 UNION SELECT b.id::int, b.k FROM b, r WHERE b.id = r.k) SELECT 1 FROM r WHERE id = 9
			read a(id,k) id=1; read b(id,k)
		SELECT 1 FROM a WHERE EXISTS (SELECT FROM generate_series(1, 2) k WHERE k = 1)
			read a(k)
		EXPLAIN SELECT 1 FROM a
			read a()
		DECLARE c CURSOR FOR SELECT v FROM a WHERE id = 1
			read a(id,v) id=1
		COPY a (k) TO STDOUT
			read a(k)`)
}

func TestUnnestGivesTheElementsOfItsArray(t *testing.T) {
	newDatabase(t, plainSchema).check(`
		SELECT v FROM a JOIN unnest($1::int[]) AS wanted ON id = wanted <- {2,1}
			read a(id,v) id=1,2
		SELECT v FROM a JOIN unnest($1::int[], $2::jsonb[]) WITH ORDINALITY u(x, doc, n) ON id = x <- {2} {}
			read a(id,v) id=2
		WITH input AS (SELECT unnest($1::int[]) AS id) SELECT v FROM input JOIN a USING (id) <- {3}
			read a(id,v) id=3
		SELECT v FROM a JOIN unnest($1::int[]) WITH ORDINALITY u(x, n) ON id = n <- {2}
			read a(id,v)
		SELECT v FROM a JOIN ROWS FROM (generate_series(1, 2), unnest($1::int[])) u(x, y) ON id = x <- {2}
			read a(id,v)
	`)
}

func TestArgumentsConfineARoutine(t *testing.T) {
	newDatabase(t, plainSchema+`
		CREATE FUNCTION by_name(wanted int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT v FROM a WHERE id = wanted); END';
		CREATE FUNCTION by_number(int[]) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM a WHERE id = ANY ($1)';
		CREATE FUNCTION assigns(wanted int) RETURNS int LANGUAGE plpgsql AS 'BEGIN $1 := 2; RETURN (SELECT v FROM a WHERE id = wanted); END';
		CREATE FUNCTION hides(wanted int) RETURNS int LANGUAGE plpgsql AS 'DECLARE wanted int := 2; BEGIN RETURN (SELECT v FROM a WHERE id = wanted); END';
		CREATE FUNCTION clashes(k int) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM a WHERE id = k';
		CREATE FUNCTION qualifies(k int) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM a WHERE id = qualifies.k';
	`).check(`
		SELECT by_name($1), by_name(3) <- 1
			read a(id,v) id=1; read a(id,v) id=3
		SELECT by_name(wanted => 1)
			read a(id,v)
		SELECT by_number('{1,2}')
			read a(id) id=1,2
		SELECT assigns(1)
			read a(id,v)
		SELECT hides(1)
			read a(id,v)
		SELECT clashes(1)
			read a(id,k)
		SELECT qualifies(1)
			read a(id) id=1
	`)
}
