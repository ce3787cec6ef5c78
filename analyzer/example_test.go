package analyzer_test

import (
	"fmt"

	"github.com/unskew/unskew/analyzer"
)

// Statements that differ only in their literals have one shape, and so one plan.
func ExampleAnalyzer_Split() {
	statements := analyzer.New(nil).Split("DELETE FROM t WHERE note = 'a;b'; DELETE FROM t WHERE note = 'c' -- again", false)
	fmt.Println(len(statements), statements[0].Literals[0].Value, statements[0].Shape == statements[1].Shape)
	// Output: 2 a;b true
}
