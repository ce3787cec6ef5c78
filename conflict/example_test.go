package conflict_test

import (
	"fmt"

	"github.com/unskew/unskew/conflict"
)

// Two doctors each see that the other is on call, and each signs off.
func ExampleCertifier() {
	const doctors, name, onCall = 1, conflict.Column(1), conflict.Column(2)
	signOff := func(doctor conflict.Value) conflict.Footprint {
		row := conflict.Box{{Column: name, Spans: []conflict.Span{conflict.Point(conflict.Least + doctor)}}}
		return conflict.Footprint{
			Reads:  []conflict.Access{{Table: doctors, Columns: conflict.Existence | onCall.Set()}},
			Writes: []conflict.Access{{Table: doctors, Columns: onCall.Set(), Region: conflict.Region{row}}},
		}
	}

	c := conflict.NewCertifier(0)
	ada, ben := c.Begin("ada"), c.Begin("ben")
	c.SnapshotTaken(ada)
	c.SnapshotTaken(ben)

	if c.Certify(ada, signOff("ada")) == nil {
		c.Committed(ada)
		fmt.Println("ada commits")
	}
	if found := c.Certify(ben, signOff("ben")); found != nil {
		c.Aborted(ben)
		fmt.Println("ben is refused:", found.Cause)
		for _, e := range found.Edges {
			fmt.Println(e.Reader.Name, "read what", e.Writer.Name, "wrote")
		}
	}
	// Output:
	// ada commits
	// ben is refused: dangerous structure
	// ada read what ben wrote
	// ben read what ada wrote
}
