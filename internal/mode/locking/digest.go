package locking

import (
	"slices"
	"strconv"

	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// A digest is far cheaper to check than the stamps of package catalog, and misses little. It
// is read first, and a plan's definitions confirmed after that. While it stays, so do they.

// object is the OID of a relation, or minus that of a function.
type object int64

type digest struct {
	object object
	value  int64
}

const (
	xmin = "pg_catalog.hashint8(xmin::pg_catalog.text::pg_catalog.int8)"
	is   = " OPERATOR(pg_catalog.=) "
	// Indexes, constraints, defaults, rules, policies and partitions all depend on their table.
	digestSQL = `COALESCE(CASE WHEN o OPERATOR(pg_catalog.<) 0
		THEN (SELECT ` + xmin + ` FROM pg_catalog.pg_proc WHERE oid` + is + `(OPERATOR(pg_catalog.-) o)::pg_catalog.oid)
		ELSE (SELECT pg_catalog.sum(x)::pg_catalog.int8 FROM (
			SELECT ` + xmin + ` FROM pg_catalog.pg_class WHERE oid` + is + `o::pg_catalog.oid UNION ALL
			SELECT ` + xmin + ` FROM pg_catalog.pg_trigger WHERE tgrelid` + is + `o::pg_catalog.oid UNION ALL
			SELECT ` + xmin + ` FROM pg_catalog.pg_inherits WHERE inhrelid` + is + `o::pg_catalog.oid UNION ALL
			SELECT ` + xmin + ` FROM pg_catalog.pg_inherits WHERE inhparent` + is + `o::pg_catalog.oid UNION ALL
			SELECT ` + xmin + ` FROM pg_catalog.pg_depend
			WHERE refclassid` + is + `1259::pg_catalog.oid AND refobjid` + is + `o::pg_catalog.oid AND deptype OPERATOR(pg_catalog.<>) 'n') parts(x)) END, 0)`
	eachObject     = eachNumber + " o"
	readDigestsSQL = "SELECT o, " + digestSQL + eachObject
)

var checkDigestSQL = pgerr.Assert("(SELECT pg_catalog.sum("+digestSQL+")"+eachObject+")"+is+"$2::pg_catalog.numeric", "a definition has changed")

// knownDigests returns those of the run's definitions. With outside, it has another connection confirm them too.
func (r *run) knownDigests(outside bool) (known []digest, err error) {
	var unknown []*catalog.Basis
	var objects []object
	for basis := range r.Schema.Bases() {
		memo, _ := basis.Memo.Load().(*[]digest)
		if memo == nil || *memo == nil {
			unknown, objects = append(unknown, basis), append(objects, objectsOf(basis)...)
			continue
		}
		for _, d := range *memo {
			if !slices.Contains(known, d) {
				known = append(known, d)
			}
		}
	}
	for i := 0; outside && i < len(known); i++ {
		objects = append(objects, known[i].object)
	}
	if len(objects) == 0 {
		return known, nil
	}
	now, err := r.readDigests(objects, outside)
	if err != nil {
		return nil, err
	}
	holds := !outside || !slices.ContainsFunc(known, func(d digest) bool { return now[d.object] != d.value })
	r.Schema.Latest(func(cat *catalog.Snapshot) {
		for _, basis := range unknown {
			if holds = holds && cat.Recheck(basis); !holds {
				return
			}
			memo := []digest{}
			for _, o := range objectsOf(basis) {
				if memo = append(memo, digest{o, now[o]}); !slices.Contains(known, digest{o, now[o]}) {
					known = append(known, digest{o, now[o]})
				}
			}
			basis.Memo.Store(&memo)
		}
	})
	if !holds {
		return nil, r.schemaChanged()
	}
	return known, nil
}

func objectsOf(basis *catalog.Basis) (objects []object) {
	relations, functions := basis.Objects()
	for _, oid := range slices.Concat(relations, basis.Tables()) {
		if !slices.Contains(objects, object(oid)) {
			objects = append(objects, object(oid))
		}
	}
	for _, oid := range functions {
		objects = append(objects, -object(oid))
	}
	return objects
}

func (r *run) readDigests(objects []object, outside bool) (map[object]int64, error) {
	now := map[object]int64{}
	note := func(row [][]byte) {
		o, _ := strconv.ParseInt(string(row[0]), 10, 64)
		now[object(o)], _ = strconv.ParseInt(string(row[1]), 10, 64)
	}
	if !outside {
		r.Server.Add(backend.Statement{SQL: readDigestsSQL, Args: []stmt.Datum{arrayOf(objects)}, Prepare: backend.Never, Row: note})
		return now, r.Server.Exchange()
	}
	answers := make(chan [][][]byte, 1)
	if err := r.Server.Await(func() {
		if rows, err := r.AskOutside(readDigestsSQL, arrayOf(objects)); err == nil {
			answers <- rows
		}
	}); err != nil {
		return nil, err
	}
	if len(answers) == 0 {
		return nil, txn.NewSetback(txn.Conflict, telemetry.Housekeeping, "a control connection that did not answer in time")
	}
	for _, row := range <-answers {
		note(row)
	}
	return now, nil
}
