package main

import (
	"fmt"
	"strings"
)

type row struct {
	title  string
	panels []panel
}

type panel struct {
	title, description, unit string
	queries                  []query
}

type query struct{ legend, expr string }

// conflicts leaves out what the application did, and unskew's own restarts.
const conflicts = `cause!~"error|rollback|late_key|housekeeping"`

func series(metric string, matchers ...string) string {
	return metric + "{" + strings.Join(append(matchers, `job=~"$job"`, `instance=~"$instance"`), ", ") + "}"
}

func rate(metric string, matchers ...string) string {
	return "rate(" + series(metric, matchers...) + "[$__rate_interval])"
}

func sum(expr string) string           { return "sum(" + expr + ")" }
func sumBy(labels, expr string) string { return "sum by (" + labels + ") (" + expr + ")" }
func topTen(expr string) string        { return "topk(10, " + expr + ")" }

func quantile(q float64, labels, histogram string) string {
	return fmt.Sprintf("histogram_quantile(%v, %s)", q, sumBy(labels, rate(histogram+"_bucket")))
}

func quantiles(histogram string) []query {
	return []query{{"median", quantile(0.5, "le", histogram)}, {"99th percentile", quantile(0.99, "le", histogram)}}
}

// perProcess takes the largest, since handles on one database share a certifier.
func perProcess(expr string) string { return "max by (instance) (" + expr + ")" }

var rows = []row{
	{"Transactions", []panel{
		{"Commits and conflicts", "Conflicts include those that a replay hid from the caller.", "ops", []query{
			{"commits", sum(rate("unskew_commits_total"))},
			{"conflicts", sum(rate("unskew_aborts_total", conflicts))},
		}},
		{"Commits by transaction", "The ten busiest. driver.Named gives a transaction its name.", "ops", []query{
			{"{{transaction}}", topTen(sumBy("transaction", rate("unskew_commits_total")))},
		}},
		{"Advisory locks", "Taken only in locking mode. A wait that runs out is an abort with the cause lock_wait.", "ops", []query{
			{"asked for", sum(rate("unskew_locks_total"))},
			{"granted after a wait", sum(rate("unskew_lock_waits_total"))},
		}},
		{"Unknown commits", "COMMIT got no answer. unskew never runs these again.", "short", []query{
			{"unknown", sum("increase(" + series("unskew_unknown_commits_total") + "[$__rate_interval])")},
		}},
	}},
	{"Conflicts", []panel{
		{"Aborts by cause", "Every run that did not commit.", "ops", []query{
			{"{{cause}}", sumBy("cause", rate("unskew_aborts_total"))},
		}},
		{"Conflicts by transaction", "The ten that lose most often.", "ops", []query{
			{"{{transaction}}", topTen(sumBy("transaction", rate("unskew_aborts_total", conflicts)))},
		}},
		{"Dangerous structures by table", "Found in process and observe mode.", "ops", []query{
			{"{{table}}", topTen(sumBy("table", rate("unskew_dangerous_structures_total")))},
		}},
	}},
	{"After a conflict", []panel{
		{"Replays by outcome", "Runs that the driver repeated by itself.", "ops", []query{
			{"{{outcome}}", sumBy("outcome", rate("unskew_replays_total"))},
		}},
		{"Retries by transaction", "Closures that package retry ran again.", "ops", []query{
			{"{{transaction}}", topTen(sumBy("transaction", rate("unskew_retries_total")))},
		}},
		{"Upgraded reads and guard writes", "Guards are written only in cluster mode.", "ops", []query{
			{"upgraded reads", sum(rate("unskew_upgraded_reads_total"))},
			{"guard writes", sum(rate("unskew_guard_writes_total"))},
		}},
	}},
	{"Time", []panel{
		{"Latency", "From BEGIN to a successful COMMIT, with waits and replays.", "s", quantiles("unskew_transaction_duration_seconds")},
		{"Slowest transactions", "The 99th percentile of latency.", "s", []query{
			{"{{transaction}}", topTen(quantile(0.99, "le, transaction", "unskew_transaction_duration_seconds"))},
		}},
		{"Queue wait", "Of the runs that had to wait.", "s", quantiles("unskew_queue_wait_seconds")},
		{"Runs that waited", "A wait before the snapshot takes the place of a likely conflict.", "ops", []query{
			{"waits", sum(rate("unskew_queue_wait_seconds_count"))},
		}},
	}},
	{"Analysis", []panel{
		{"Widened statements", "These conflict with every table.", "ops", []query{
			{"{{statement}}: {{reason}}", topTen(sumBy("statement, reason", rate("unskew_widened_statements_total")))},
		}},
		{"Plan cache", "Steady misses mean that the statements keep changing their shape.", "ops", []query{
			{"hits", sum(rate("unskew_plan_cache_hits_total"))},
			{"misses", sum(rate("unskew_plan_cache_misses_total"))},
		}},
	}},
	{"Certifier and mode", []panel{
		{"Certifier memory", "It grows while an old transaction stays open.", "bytes", []query{
			{"{{instance}}", perProcess(series("unskew_certifier_memory_bytes"))},
		}},
		{"Certifier contents", "Merging keeps to the memory limit, at the price of more aborts.", "short", []query{
			{"open transactions", sum(perProcess(series("unskew_certifier_open_transactions")))},
			{"footprints", sum(perProcess(series("unskew_certifier_footprints")))},
			{"merged per second", sum(perProcess(rate("unskew_certifier_merged_transactions_total")))},
		}},
		{"Mode in force", "The number of handles in each mode.", "short", []query{
			{"{{mode}}", sumBy("mode", series("unskew_mode")) + " > 0"},
		}},
		{"Mode changes", "By the new mode.", "short", []query{
			{"{{mode}}", sumBy("mode", "increase("+series("unskew_mode_changes_total")+"[$__rate_interval])")},
		}},
	}},
}
