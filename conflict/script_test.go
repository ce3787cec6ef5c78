package conflict

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
)

func key(n int) Value { return Least + Value(fmt.Sprintf("%08d", n)) }

func at(c Column, v Value) Bound { return Bound{c, []Span{Point(v)}} }

func rows(table TableID, bounds ...Bound) Access { return Access{Table: table, Region: Region{bounds}} }

// play runs a script, one step to a line or semicolon, each as "name verb args".
// The verbs are the certifier's methods, with "start" for Begin and
// SnapshotTaken, and "commit" for Certify and Committed. Arguments such as rx,
// wy and pz read, write and probe a key. After "=" comes the expected answer.
func play(t *testing.T, c *Certifier, script string) {
	t.Helper()
	txns := map[string]*Txn{}
	for _, step := range strings.FieldsFunc(script, func(r rune) bool { return r == '\n' || r == ';' }) {
		command, want, _ := strings.Cut(step, "=")
		words := strings.Fields(command)
		if len(words) == 0 {
			continue
		}
		name, verb, got := words[0], words[1], ""
		var f Footprint
		for _, arg := range words[2:] {
			list := map[byte]*[]Access{'r': &f.Reads, 'w': &f.Writes, 'p': &f.Probes}[arg[0]]
			*list = append(*list, rows(1, at(1, Least+Value(arg[1:]))))
		}
		txn := txns[name]
		switch verb {
		case "begin":
			txns[name] = c.Begin(name)
		case "start":
			txns[name] = c.Begin(name)
			c.SnapshotTaken(txns[name])
		case "snapshot":
			c.SnapshotTaken(txn)
		case "readonly":
			c.DeclareReadOnly(txn)
		case "certify":
			got = describe(c.Certify(txn, f))
		case "commit":
			if got = describe(c.Certify(txn, f)); got == "" {
				c.Committed(txn)
			}
		case "admit":
			got = describe(c.Admit(txn, f)...)
		case "committed":
			c.Committed(txn)
		case "aborted":
			c.Aborted(txn)
		case "overwritten":
			got = describeEdges(c.Overwritten(txn, f))
		case "safety":
			got = c.SnapshotSafety(txn).String()
		case "remembered":
			got = strconv.Itoa(c.Stats().Remembered)
		default:
			t.Fatalf("unknown step %q", step)
		}
		if got != strings.TrimSpace(want) {
			t.Fatalf("%s: got %q", strings.TrimSpace(step), got)
		}
	}
}

func describe(conflicts ...*Conflict) string {
	var out []string
	for _, c := range conflicts {
		if c != nil {
			out = append(out, map[Cause]string{StaleProbe: "probe "}[c.Cause]+describeEdges(c.Edges))
		}
	}
	return strings.Join(out, ", ")
}

func describeEdges(edges []Edge) string {
	star := map[bool]string{true: "*"}
	var out []string
	for _, e := range edges {
		out = append(out, e.Reader.Name+star[e.Reader.Self]+">"+e.Writer.Name+star[e.Writer.Self])
	}
	return strings.Join(out, " ")
}

func TestRules(t *testing.T) {
	const overdraft = "B start; P start; P commit rx wx;"
	for name, script := range map[string]string{
		"write skew is refused":          "A start; B start; A commit rx ry wx; B commit rx ry wy = A>B* B*>A",
		"skew with a commit in flight":   "A start; B start; A certify ry wx; B certify rx wy = A>B* B*>A",
		"skew with an aborted commit":    "A start; B start; A certify ry wx; A aborted; B commit rx wy",
		"a serial pair commits":          "O start; A start; A commit ry wx; B start; B commit rx wy",
		"an unanswered commit is unseen": "A start; A certify ry wx; B start; A committed; B commit rx wy = A>B* B*>A",
		"separate keys commit":           "A start; B start; A commit rx px wx; B commit ry py wy",
		"a lone edge commits either way": "A start; B start; C start; A commit rx wa; B commit wy; C commit wx; D start; E start; D commit wx; E commit rx wy",

		"overdraft without its reader commits": overdraft + "B commit rx ry wy",
		"overdraft refuses the pivot":          overdraft + "R start; R commit rx ry; B commit rx ry wy = R>B* B*>P",
		"a late reader is refused":             overdraft + "R start; B commit rx ry wy; R commit rx ry = R*>B B>P",
		"a reader after the pivot commits":     overdraft + "B commit rx ry wy; R start; R commit rx ry",
		"an early reader commits":              "R start;" + overdraft + "B commit rx ry wy; R commit rx ry",
		"an early reader spares the pivot":     "R start;" + overdraft + "R commit rx ry; B commit rx ry wy",
		"an early writer is refused":           "R start;" + overdraft + "B commit rx ry wy; R commit ry wz = R*>B B>P",
		"a snapshot not known early is late":   "R begin;" + overdraft + "R snapshot; B commit rx wy; R commit ry = R*>B B>P",
		"only the first snapshot counts":       "R start;" + overdraft + "R snapshot; B commit rx wy; R commit ry",
		"a snapshot never reported ends last":  "R begin; B start; R certify ry; P start; P commit wx; R committed; B commit rx wy = R>B* B*>P",

		"Out commits after Pivot":   "I start; P start; O start; P commit rx wy; O commit wx; I commit ry wz",
		"Out commits after In":      "I start; P start; O start; I commit ry wz; O commit wx; P commit rx wy",
		"Out may overtake both":     "I start; P start; O start; I certify ry wz; P certify rx wy; O certify wx = I>P P>O*",
		"Out cannot overtake In":    "I start; P start; O start; I commit ry wz; P certify rx wy; O commit wx",
		"Out may overtake Pivot":    "I start; P start; O start; P certify rx wy; O commit wx; P committed; I commit ry wz = I*>P P>O",
		"an aborted Out is void":    "I start; P start; O start; O certify wx; P commit rx wy; O aborted; I commit ry wz",
		"a second Out outlasts one": "I start; P start; O start; Q start; O certify wx; Q commit wq; P commit rx rq wy; O aborted; I commit ry wz = I*>P P>Q",
		"many Outs in flight are not lost": `I start; P start; A start; B start; C start; D start; E start
			A certify wa; B certify wb; C certify wc; D certify wd; E certify we; P commit ra rb rc rd re wy
			A aborted; B aborted; C aborted; D aborted; E committed; I commit ry wz = I*>P P>A`,

		"a probe of a concurrent write":       "T start; U start; U commit wx; T commit px = probe T*>U",
		"a probe of a write in flight":        "T start; U start; U certify wx; T commit px wy = probe T*>U",
		"a probe of an earlier write":         "O start; U start; U commit wx; T start; T commit px wx",
		"a write under a probe in flight":     "T start; U start; T certify px wy; U commit wx = probe T>U*",
		"a write under a finished probe":      "T start; U start; T commit px wy; U commit wx",
		"a finished probe counts as a read":   "T start; U start; T commit px wy; U commit ry wx = T>U* U*>T",
		"an ended transaction is refused":     "T start; T aborted; T committed; T commit rx = T*>T* T*>T*",
		"a commit cannot be taken back":       "A start; B start; A commit ry wx; A aborted; B commit rx wy = A>B* B*>A",
		"an audit remembers what it reported": "A start; B start; C start; A commit ry wx; B admit rx px wy wz = probe B*>A, A>B* B*>A; C commit rz wc = C*>B B>A",
		"overwritten reads are listed":        "O start; A start; A commit wa; T start; B start; C start; B commit wb; C certify wc; T overwritten ra rb pc rd = T*>B T*>C; T commit ra rb",

		"an Out is forgotten before its Pivot": overdraft + "R start; B commit rx wy; - remembered = 1; R commit ry = R*>B B>P; R aborted; - remembered = 0",
		"a commit with no answer holds itself": "U start; U certify ry wx; A start; A commit wa; - remembered = 1; B start; B commit rx wy = U>B* B*>U",
		"a lone reader is not remembered":      "R start; W start; R certify rx; - remembered = 0",

		"a snapshot alone is safe":             "R begin; R safety = pending; R snapshot; W start; R safety = safe",
		"a snapshot waits for writers":         "W start; R start; R safety = pending; W certify rx wy; R safety = safe",
		"a snapshot does not wait for readers": "Q start; Q readonly; R start; R safety = safe",
		"a pivot spoils a snapshot":            overdraft + "R start; R safety = pending; B commit rx wy; R safety = unsafe",
		"a later Out does not spoil it":        "B start; R start; P start; P commit wx; B commit rx wy; R safety = safe",
	} {
		t.Run(name, func(t *testing.T) { play(t, NewCertifier(0), script) })
	}
}

func TestMergedTransactionsStillConflict(t *testing.T) {
	play(t, NewCertifier(1), `
		L start; A start; A commit ry wx; B start; B commit rx wy; - remembered = 1
		L commit rx wy = (merged transactions)>L* L*>(merged transactions)`)
}

func TestEdgesCarryTheirAccesses(t *testing.T) {
	c := NewCertifier(0)
	a, b := c.Begin("a"), c.Begin("b")
	c.Certify(a, Footprint{Reads: []Access{{Table: 1, Statement: "a reads"}}, Writes: []Access{{Table: 2, Statement: "a writes"}}})
	found := c.Certify(b, Footprint{Reads: []Access{{Table: 2, Statement: "b reads"}}, Writes: []Access{{Statement: "b writes"}}})
	if found == nil {
		t.Fatal("write skew was not refused")
	}
	in, out := found.Edges[0], found.Edges[1]
	got := fmt.Sprint(in.Reader, in.Read.Statement, "/", in.Write.Statement, out.Reader, out.Read.Statement, "/", out.Write.Statement)
	if want := "{a 1 false}a reads/b writes{b 2 true}b reads/a writes"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
