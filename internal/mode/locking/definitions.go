package locking

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/keylock"
	"github.com/unskew/unskew/internal/mode"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// definitions is what a run keeps to show that its footprints and its keys were right.
type definitions struct {
	// edition is the one in force when it began, or nil.
	edition *presence.Edition
	// keyedBy are the tables as it has locked them.
	keyedBy []*keylock.Table
	// blind is set if it has gone on after an error that may depend on any definition.
	// explained is set if its latest error is known not to.
	blind, explained          bool
	announced, askedForChange bool
}

const (
	is = " OPERATOR(pg_catalog.=) "
	// maxAnnouncing is well past the time for which a paused process keeps its edition.
	maxAnnouncing = 10 * time.Second
)

// announce returns once no process trusts its catalog any more.
func (r *run) announce() error {
	r.announced = true
	r.Server.Run(presence.AnnounceChangeSQL)
	for start := time.Now(); time.Since(start) < maxAnnouncing; {
		if waits, err := r.givesRow(presence.AnyEditionSQL); err != nil || !waits {
			return err
		}
		if err := r.Server.Sleep(10 * time.Millisecond); err != nil {
			return err
		}
	}
	return txn.NewSetback(txn.Fatal, telemetry.SchemaChange, "a process that has not noticed a change of the schema")
}

func (r *run) givesRow(sql string) (gives bool, _ error) {
	r.Server.Add(backend.Statement{SQL: sql, Row: func([][]byte) { gives = true }})
	err := r.Server.Exchange()
	return gives, err
}

// appendForBlindness is for a savepoint, after which a run with no edition may go on blind. It leaves the
// lock out while a change is under way, whose tables the run might then wait for.
func (r *run) appendForBlindness(dst keylock.Set) (keylock.Set, error) {
	if r.edition != nil || r.announced || r.askedForChange || r.Server.HasCalls() {
		return dst, nil
	}
	r.askedForChange = true
	changing, err := r.givesRow(presence.AnyChangeSQL)
	if !changing {
		dst, _ = keylock.Definitions.AppendRead(dst, conflict.Access{}, keylock.Intent{}, 0)
	}
	return dst, err
}

// lockNames is for a statement that follows the run's own DDL, whose plan nobody else can confirm.
func (r *run) lockNames(s mode.Statement) error {
	names := s.Names()
	if keylock.Definitions.Covers(r.held, names) {
		return nil
	}
	locks, _ := keylock.Definitions.AppendRead(nil, names, keylock.Intent{}, r.room(0))
	r.take(locks, func() []conflict.Access { return []conflict.Access{names} })
	if err := r.Server.Exchange(); err != nil {
		return err
	}
	return s.Confirm()
}

func (r *run) hasEdition() bool { return r.edition != nil && r.edition == r.term.Edition() }

// editionSQL is true while the run's edition lasts.
func (r *run) editionSQL() string {
	return fmt.Sprintf("NOT pg_catalog.pg_try_advisory_xact_lock_shared(%d, %d)", r.edition.Lock[0], r.edition.Lock[1])
}

// indexesSQL is true if the tables have the indexes that they were locked by.
func (r *run) indexesSQL() string {
	var (
		oids        []string
		sum         int64
		least, most uint32 = math.MaxUint32, 0
	)
	for _, t := range r.keyedBy {
		least, most = min(least, t.OID), max(most, t.OID)
		oids, sum = append(oids, strconv.FormatUint(uint64(t.OID), 10)), sum+t.Indexes
	}
	if oids == nil {
		return "true"
	}
	// The range has the server use its index even on a small catalog.
	return fmt.Sprintf(`(SELECT pg_catalog.sum(indexrelid::pg_catalog.int8 OPERATOR(pg_catalog.<<) indisvalid::pg_catalog.int4) FROM pg_catalog.pg_index
		WHERE indrelid OPERATOR(pg_catalog.>=) '%d' AND indrelid OPERATOR(pg_catalog.<=) '%d' AND indrelid%sANY ('{%s}'::pg_catalog.oid[])
		) IS NOT DISTINCT FROM NULLIF(%d, 0)`, least, most, is, strings.Join(oids, ","), sum)
}

// check names an assertion, which is made once.
type check struct {
	edition *presence.Edition
	reader  bool
	tables  uint64
}

func mix(sum, n uint64) uint64 { return (sum ^ n) * 0x9e3779b97f4a7c15 }

func (r *run) assert(condition string) backend.Statement {
	return backend.Statement{SQL: pgerr.Assert(condition, "a definition has changed"), Failed: r.checkFailed}
}

func (r *run) addAssertion(c check, condition func() string) {
	const maxChecks = 256
	sql, known := r.checks[c]
	if !known {
		if r.checks == nil || len(r.checks) >= maxChecks {
			r.checks = map[check]string{}
		}
		sql = r.assert(condition()).SQL
		r.checks[c] = sql
	}
	r.Server.Add(backend.Statement{SQL: sql, Failed: r.checkFailed})
}

// checkWriter follows the locks on its writes, which keep any other's DDL from committing.
func (r *run) checkWriter() error {
	trusted, redefines := r.hasEdition(), r.Schema.Redefines()
	if trusted && !r.isFixedWriter() {
		c := check{edition: r.edition}
		for _, t := range r.keyedBy {
			c.tables = mix(mix(c.tables, uint64(t.OID)), uint64(t.Indexes))
		}
		r.addAssertion(c, func() string { return r.editionSQL() + " AND " + r.indexesSQL() })
		return nil
	}
	if trusted {
		r.addAssertion(check{edition: r.edition}, r.editionSQL)
	} else if r.blind {
		r.hints().blind = true
		return r.schemaChanged()
	}
	if err := r.Server.Exchange(); err != nil {
		return err
	}
	if !trusted {
		if err := r.Schema.Recheck(); err != nil {
			return err
		}
	}
	switch {
	case redefines || len(r.keyedBy) == 0: // its tables were loaded once it had written them
	case r.isFixedWriter():
		return r.checkIndexesOutside()
	default:
		r.Server.Add(r.assert(r.indexesSQL()))
	}
	return nil
}

// checkIndexesOutside is for a run whose own snapshot is too old to tell.
func (r *run) checkIndexesOutside() error {
	sql, answers := "SELECT "+r.indexesSQL(), make(chan string, 1)
	if err := r.Server.Await(func() {
		if rows, err := r.AskOutside(sql); err == nil {
			answers <- string(rows[0][0])
		}
	}); err != nil {
		return err
	}
	if len(answers) == 0 {
		return txn.NewSetback(txn.Conflict, telemetry.Housekeeping, "a control connection that did not answer in time")
	} else if <-answers != "t" {
		return r.schemaChanged()
	}
	return nil
}

// checkReader has the server confirm that a run on a snapshot has seen nothing newer, and written nothing.
func (r *run) checkReader() {
	tx := r.Tx
	expands := tx.Traits.Has(stmt.Expands | stmt.RunsRoutine)
	// A bare query's snapshot comes after its tables' locks.
	reads := tx.Footprint.Current().Reads
	if tx.Bare && !r.WantsFixed() {
		reads = nil
	}
	if r.hasEdition() {
		if len(reads) > 0 || expands {
			r.checkStorage(reads)
		}
		return
	}
	if check, needed := guard.StorageCheck(r.Schema.Peek(), r.Schema.Scope(), reads); needed {
		r.Server.Add(backend.Statement{SQL: check.SQL, Args: check.Args, Failed: r.checkFailed})
	}
	if tx.Explicit && tx.Traits.Has(stmt.Expands|stmt.ChangesScope) {
		check := guard.DefinitionCheck(r.Schema.Bases())
		r.Server.Add(backend.Statement{SQL: check.SQL, Args: check.Args, Failed: r.checkFailed})
	}
	if expands && !tx.Traits.Has(stmt.LocalEffects|stmt.UnknownEffects) {
		wrote := r.assert("pg_catalog.txid_current_if_assigned() IS NULL")
		wrote.Failed = func(e *pgconn.PgError) error {
			r.hints() // the next run is a writer
			return r.checkFailed(e)
		}
		r.Server.Add(wrote)
	}
}

// checkStorage is all that a reader needs within an edition. TRUNCATE does not end one.
func (r *run) checkStorage(reads []conflict.Access) {
	const maxFiles = 64
	var room [8][2]uint32
	c, cat, files := check{edition: r.edition, reader: true}, r.Schema.Peek(), room[:0]
	for i, read := range reads {
		if i > 0 && read.Table == reads[i-1].Table {
			continue
		}
		for _, member := range cat.Family(read.Table) {
			if file := [2]uint32{member.OID, member.FileNode}; !member.System && member.FileNode != 0 && len(files) < maxFiles && !slices.Contains(files, file) {
				files, c.tables = append(files, file), mix(mix(c.tables, uint64(file[0])), uint64(file[1]))
			}
		}
	}
	r.addAssertion(c, func() string {
		condition := r.editionSQL()
		for _, file := range files {
			condition += fmt.Sprintf(" AND pg_catalog.pg_relation_filenode('%d')%s'%d'", file[0], is, file[1])
		}
		return condition
	})
}

func (r *run) checkFailed(e *pgconn.PgError) error {
	if e.Code != pgerr.InvalidText && !pgerr.IsSchema(e) {
		return nil
	}
	return r.schemaChanged()
}

func (r *run) schemaChanged() error {
	r.Schema.Invalidate()
	return txn.SchemaChanged(txn.Collision)
}
