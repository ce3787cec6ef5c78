package footprint

import (
	"fmt"
	"strings"
	"testing"

	"github.com/unskew/unskew/conflict"
)

func TestSavepointsDecideWhichWritesStand(t *testing.T) {
	// uN updates table N, iN inserts into it, and +, - and < save, release and roll back.
	for script, want := range map[string]string{
		"u1 +a u2 -a":          "read [] write [1 2]",
		"u1 +a u2 i3 <a":       "read [2] write [1]",
		"+a u1 +b u2 -b <a u3": "read [1 2] write [3]",
		"+a u1 +b u2 <b":       "read [2] write [1]",
		"+a u1 +b u2 <a <a":    "read [1 2] write []",
		"+a u1 +a u2 <a -a <a": "read [2 1] write []",
		"+a u1 -a +b <b":       "read [] write [1]",
	} {
		var tx Transaction
		for step := range strings.FieldsSeq(script) {
			write := conflict.Access{Table: conflict.TableID(step[1] - '0'), Columns: conflict.AllColumns}
			switch step[0] {
			case '+':
				tx.Save(step[1:])
			case '-':
				tx.Release(step[1:])
			case '<':
				tx.RollBackTo(step[1:])
			case 'u':
				write.Columns = conflict.Column(1).Set()
				fallthrough
			default:
				tx.Add(conflict.Footprint{Writes: []conflict.Access{write}})
			}
		}
		var reads, writes []conflict.TableID
		whole := tx.Whole()
		for _, read := range tx.Current().Reads {
			if reads = append(reads, read.Table); read.Columns != conflict.AllColumns {
				t.Errorf("%s: an undone update reads only the columns %b", script, read.Columns)
			}
		}
		for _, write := range whole.Writes {
			writes = append(writes, write.Table)
		}
		if got := fmt.Sprint("read ", reads, " write ", writes); got != want {
			t.Errorf("%s: got %s, want %s", script, got, want)
		}
	}
}
