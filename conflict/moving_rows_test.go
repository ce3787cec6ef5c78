package conflict

import "testing"

func TestALockDoesNotHideAChangeToColumnsThatItDidNotRead(t *testing.T) {
	row := func(columns Columns) Access {
		return Access{Table: 1, Columns: columns, Region: Region{{at(1, key(1))}}}
	}
	balance, lock := row(Column(2).Set()), row(Existence)
	lock.Locked, lock.Manner = AllColumns, Seals
	for _, readBefore := range []bool{false, true} {
		c := NewCertifier(0)
		reader := c.Begin("reader")
		c.SnapshotTaken(reader)
		earlier, want := Footprint{}, Fits
		if readBefore {
			earlier.Reads, want = []Access{balance}, Torn
		}
		writer := c.Begin("writer")
		c.Certify(writer, Footprint{Writes: []Access{balance}})
		c.Committed(writer)

		c.Sending(reader)
		if got := c.Follow(reader, earlier, Footprint{Reads: []Access{lock}}, Rechecked).Fit; got != want {
			t.Errorf("read before: %t, fit is %d, want %d", readBefore, got, want)
		}
		if stale := c.Overwritten(reader, Footprint{Reads: []Access{balance}}) != nil; stale != readBefore {
			t.Errorf("read before: %t, the write is outside the snapshot: %t", readBefore, stale)
		}
	}
}

// The update may carry the other writer's column out of that writer's region, where a later read would see it unjudged.
func TestAWriteMeetsAChangeToAnyColumnOfItsRows(t *testing.T) {
	idle := func(column Column) Access {
		return Access{Table: 1, Columns: column.Set(), Region: Region{{at(1, key(0))}}}
	}
	c := NewCertifier(0)
	mover, writer, total := c.Begin("mover"), c.Begin("writer"), Access{Table: 2}
	c.SnapshotTaken(mover)
	c.Certify(writer, Footprint{Writes: []Access{total, idle(2)}})
	c.Committed(writer)

	c.Sending(mover)
	if v := c.Follow(mover, Footprint{Reads: []Access{total}}, update(idle(1)), Rechecked); v.Fit != Torn {
		t.Errorf("fit is %d, want it torn", v.Fit)
	}
}
