package catalog

import "testing"

func TestScopeFollowsTheSession(t *testing.T) {
	s := newSession(t, `CREATE SCHEMA "é ""x"""; GRANT USAGE ON SCHEMA "é ""x""" TO PUBLIC; CREATE SCHEMA hidden`)
	first := s.scope()
	equal(t, "schemas", first.Schemas, []string{"pg_catalog", "public"})
	equal(t, "another session's key", connect(t, s.dsn).scope().Key, first.Key)

	name, role := s.newRole()
	s.exec(`SET search_path = missing, hidden, "é ""x""", pg_catalog; SET ROLE ` + name)
	s.exec("SET client_encoding = LATIN1")
	scope := s.scope()
	equal(t, "schemas", scope.Schemas, []string{`é "x"`, "pg_catalog"})
	equal(t, "role", scope.Role, role)
	equal(t, "foreign encoding", scope.ForeignEncoding, true)
	equal(t, "same key", scope.Key == first.Key, false)
}

func TestScopeTellsPlainTemporaryTables(t *testing.T) {
	const temporary = `
		CREATE TEMP TABLE t (a int PRIMARY KEY DEFAULT 1, n serial);
		CREATE TEMP TABLE labelled (m mood);
		CREATE TEMP TABLE naming (r regclass);
		CREATE TEMP TABLE calls (a int DEFAULT f());
		CREATE TEMP TABLE checked (a small);
		CREATE TEMP TABLE queries (x xml DEFAULT query_to_xml('TABLE public.t', true, true, ''));
		CREATE TEMP TABLE child () INHERITS (public.t);
		CREATE TEMP VIEW v AS TABLE public.t;
		CREATE TYPE pg_temp.kind AS ENUM ()`
	s := newSession(t, `CREATE TABLE t (); CREATE TYPE mood AS ENUM ('a'); CREATE DOMAIN small AS int CHECK (VALUE < 9);
		CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT 1';`+temporary)
	scope, snap := s.scope(), s.load()
	equal(t, "temporary", scope.Temporary, map[string]bool{
		"t": true, "calls": false, "checked": false, "queries": false, "child": false, "v": false, "kind": false,
		"labelled": false, "naming": false, "t_n_seq": false,
	})
	other := connect(t, s.dsn)
	other.exec(temporary)
	equal(t, "another session's key", other.scope().Key, scope.Key)

	equal(t, "hides the shared table", snap.IsTemporary(scope, "", "t") && snap.Relation(scope, "", "t") == nil, true)
	s.exec("SET search_path = public, pg_temp")
	equal(t, "placed after it", snap.Relation(s.scope(), "", "t"), public(t, snap, "t"))
}

func TestParseScopeRejectsMalformedRows(t *testing.T) {
	for _, fields := range [][]string{
		{"10"}, {"x", "[]", "{}", "UTF8", "UTF8"}, {"10", `["zz"]`, "{}", "UTF8", "UTF8"}, {"10", "[]", "[", "UTF8", "UTF8"},
	} {
		var row [][]byte
		for _, field := range fields {
			row = append(row, []byte(field))
		}
		if _, err := ParseScope(row); err == nil {
			t.Errorf("%q was accepted", fields)
		}
	}
}

func TestSearchPathIsReadAsTheServerReadsIt(t *testing.T) {
	equal(t, "names", parseSearchPath(` App ,$user, "B,""c"`), []string{"app", "$user", `B,"c`})
	equal(t, "empty", parseSearchPath(`""`), nil)
}
