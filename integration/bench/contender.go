package main

import (
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"time"
)

// contender is one way to run a workload. All go through database/sql.
type contender struct {
	Name      string
	Driver    string
	Params    []string // DSN parameters, as key, value
	Isolation sql.IsolationLevel
	ForUpdate bool
	// Ceiling marks the hand-written client, which uses neither unskew nor retry.Tx.
	Ceiling bool
	// FirstDelay and MaxDelay are its retry policy. Zero means retry's default.
	FirstDelay, MaxDelay time.Duration
}

const baseline = "serializable"

func unskew(name, mode string, params ...string) contender {
	return contender{Name: name, Driver: "unskew", Params: append([]string{"unskew_mode", mode}, params...)}
}

var contenders = []contender{
	{Name: "read-committed", Driver: "pgx", Isolation: sql.LevelReadCommitted},
	{Name: "repeatable-read", Driver: "pgx", Isolation: sql.LevelRepeatableRead},
	{Name: baseline, Driver: "pgx", Isolation: sql.LevelSerializable},
	{Name: "for-update", Driver: "pgx", Isolation: sql.LevelReadCommitted, ForUpdate: true},
	{Name: "ceiling", Driver: "pgx", Ceiling: true},
	unskew("process", "process"),
	unskew("auto", "auto"),
	unskew("locking", "locking"),
	unskew("cluster", "cluster"),
	unskew("native", "native"),
	// These two take the gain apart, and run only when named.
	unskew("native-unqueued", "native", "unskew_queue", "off"),
	unskew("process-unqueued", "process", "unskew_queue", "off"),
}

// policies are tried for the baseline in the first round. The first, which is
// retry's default, goes on to the other rounds, and so does the fastest.
var policies = [][2]time.Duration{
	{2 * time.Millisecond, 128 * time.Millisecond},
	{500 * time.Microsecond, 16 * time.Millisecond},
	{8 * time.Millisecond, 512 * time.Millisecond},
}

// withPolicies puts one contender for each policy in the baseline's place.
func withPolicies(chosen []contender) (all []contender) {
	for _, c := range chosen {
		if c.Name != baseline {
			all = append(all, c)
			continue
		}
		for _, policy := range policies {
			c.FirstDelay, c.MaxDelay = policy[0], policy[1]
			all = append(all, c)
		}
	}
	return all
}

func (c contender) hasDefaultPolicy() bool { return c.FirstDelay == policies[0][0] }

func chooseContenders(list string, procs int) (chosen []contender, err error) {
	var names []string
	for _, c := range contenders {
		names = append(names, c.Name)
		alone := strings.HasPrefix(c.Name, "process") || c.Ceiling
		if list == "" && !strings.HasSuffix(c.Name, "-unqueued") && (procs == 1 || !alone) {
			chosen = append(chosen, c)
		}
	}
	for _, name := range splitList(list) {
		i := slices.Index(names, name)
		if i < 0 {
			return nil, fmt.Errorf("no contender is named %q; choose from %v", name, names)
		}
		chosen = append(chosen, contenders[i])
	}
	return chosen, nil
}

func splitList(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
}
