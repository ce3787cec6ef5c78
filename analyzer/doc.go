// Package analyzer turns SQL into footprints.
//
// [Analyzer.Split] divides text into statements. [Analyzer.Plan] reads one against
// a catalog and a session's scope. [Plan.Footprint] fills the plan with the
// literals, arguments and outcome of one execution. The first two are cached, and
// statements that differ only in their values share a plan.
//
// # Too wide, never too narrow
//
// A statement's reads cover every row and column that could change its result,
// whatever the tables hold. What is not understood widens: a value that cannot be
// told leaves its column unbounded, a predicate that cannot be read gives the
// whole table, and unknown syntax, unknown names and dynamic SQL give every table.
//
// # Hidden work
//
// A plan includes views, rules, row security, triggers, cascades, defaults,
// generated columns, checks, and the SQL and PL/pgSQL behind functions, operators,
// aggregates and casts. Deferred work counts with the statement that queues it,
// and a cursor's reads count with the statement that opens it. A row trigger's
// statements are confined by what is known of NEW and OLD; a function's are
// confined by the arguments that it leaves unchanged. A C function is taken to touch no table if it is
// IMMUTABLE or belongs to a known extension.
//
// Unique, exclusion and foreign-key checks are probes. A key that holds a new random
// UUID is not probed. One that is drawn from a sequence meets only the writes that
// give such a key by hand, change it or delete it. An expression in a unique index
// leaves its part of the key unbounded.
//
// # Definitions
//
// pg_class stands for all the system catalogs. DDL writes the names that it defines
// there, and a query on any system catalog reads every name. A plan does not list
// the definitions that it merely uses, since a transaction counts as reading them all.
//
// # Sharpening writes
//
// UPDATE ... WHERE id = $1 says nothing of a row's other columns, so it would meet
// every read that filters on them. [Plan.Returning] asks the server for the columns
// that are indexed or that readers were seen to filter on, unless the statement
// already tells them.
package analyzer
