package appends

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/unskew/unskew/integration/internal/schedule"
	"github.com/unskew/unskew/integration/torture/internal/history"
)

const savepoint = "SAVEPOINT s"

// kind says what a step's answer proves.
type kind uint8

const (
	certain   kind = iota
	ifPresent      // it appends only to a row that exists
	ifAbsent       // it appends only by making the row
	skipping       // it says nothing of the rows that it does not return
	joined         // it returns nothing if the key via has no row
)

// step is a statement that appends an element to one key, reads a run of keys, or does
// one and then the other.
type step struct {
	schedule.Request
	kind                    kind
	key, keys, element, via int64
	// writesBack puts the list that the step before returned in front of the element.
	writesBack bool
}

func (s step) needsBlock() bool { return s.writesBack || s.SQL == savepoint }

// after returns the request, given the replies so far.
func (s step) after(replies []schedule.Reply) schedule.Request {
	if s.writesBack {
		for _, row := range replies[len(replies)-1].Rows {
			s.Args = slices.Clone(s.Args)
			s.Args[len(s.Args)-1].Text = row[1] + s.Args[len(s.Args)-1].Text
		}
	}
	return s.Request
}

// unanswered returns what the step may have done.
func (s step) unanswered() []history.Op {
	if s.element == 0 {
		return nil
	}
	return []history.Op{{Key: s.key, Element: s.element, Doubtful: s.kind != certain}}
}

// ops returns what the step did, given its reply.
func (s step) ops(reply schedule.Reply) ([]history.Op, error) {
	found, appends := reply.Count > 0 || len(reply.Rows) > 0, history.Op{Key: s.key, Element: s.element}
	switch {
	case s.kind == ifPresent && !found:
		return []history.Op{{Key: s.key}}, nil
	case s.kind == joined && !found:
		return []history.Op{{Key: s.via}}, nil
	case s.kind == ifAbsent && !found:
		return nil, nil
	case s.kind == ifAbsent:
		return []history.Op{{Key: s.key}, appends}, nil
	}
	ops, err := s.reads(reply.Rows)
	if s.kind == skipping {
		ops = slices.DeleteFunc(ops, func(op history.Op) bool { return op.List == nil })
	}
	if s.element != 0 {
		ops = slices.Insert(ops, 0, appends)
	}
	return ops, err
}

func (s step) reads(rows [][]string) ([]history.Op, error) {
	ops := make([]history.Op, s.keys)
	for i := range ops {
		ops[i].Key = s.key + int64(i)
	}
	for _, row := range rows {
		var numbers []int64
		for field := range strings.FieldsSeq(strings.Join(row, " ")) {
			n, err := strconv.ParseInt(field, 10, 64)
			if err != nil {
				return nil, fmt.Errorf("%v gave the row %q: %w", s.Request, row, err)
			}
			numbers = append(numbers, n)
		}
		if len(numbers) < 2 || numbers[0] < s.key || numbers[0] >= s.key+s.keys || ops[numbers[0]-s.key].List != nil {
			return nil, fmt.Errorf("%v gave the stray row %q", s.Request, row)
		}
		ops[numbers[0]-s.key].List = numbers[1:]
	}
	return ops, nil
}
