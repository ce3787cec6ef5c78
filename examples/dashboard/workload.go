package main

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/retry"
)

const schema = `
CREATE TABLE doctors (id int PRIMARY KEY, on_call bool NOT NULL);
INSERT INTO doctors SELECT id, true FROM generate_series(0, 2) id;
CREATE TABLE bookings (room int NOT NULL, guest int NOT NULL);
CREATE TABLE checking (id int PRIMARY KEY, balance int NOT NULL);
CREATE TABLE savings (id int PRIMARY KEY, balance int NOT NULL);
INSERT INTO checking SELECT id, 100 FROM generate_series(0, 1) id;
INSERT INTO savings TABLE checking;
CREATE TABLE pages (id int PRIMARY KEY, views int NOT NULL);
INSERT INTO pages VALUES (0, 0), (1, 0);
CREATE FUNCTION row_count(name text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE n bigint;
BEGIN
	EXECUTE format('SELECT count(*) FROM %I', name) INTO n;
	RETURN n;
END $$`

// job is a kind of transaction, which some clients run over and over.
type job struct {
	name    string
	clients int
	rest    time.Duration // the longest pause between two
	run     func(context.Context, *sql.DB) error
}

// The queue holds back only what has recently conflicted, so some conflicts remain.
var jobs = []job{
	{"swap shift", 2, 150 * time.Millisecond, retried(swapShift)},
	{"book room", 2, 150 * time.Millisecond, retried(bookRoom)},
	{"pay by card", 1, 80 * time.Millisecond, retried(withdraw("UPDATE checking SET balance = balance - $1 WHERE id = $2"))},
	{"draw savings", 1, 80 * time.Millisecond, retried(withdraw("UPDATE savings SET balance = balance - $1 WHERE id = $2"))},
	{"count view", 3, 90 * time.Millisecond, countView},
	{"table report", 1, 3 * time.Second, tableReport},
}

// work runs the jobs until ctx ends, and tells fail of any error but a conflict.
func work(ctx context.Context, db *sql.DB, fail func(error)) {
	db.SetMaxIdleConns(16)
	var clients sync.WaitGroup
	for _, j := range jobs {
		for range j.clients {
			clients.Go(func() {
				for ctx.Err() == nil {
					if err := j.run(driver.Named(ctx, j.name), db); err != nil && !retry.IsRetryable(err) {
						fail(fmt.Errorf("%s: %w", j.name, err))
					}
					pause(ctx, j.rest)
				}
			})
		}
	}
	clients.Wait()
}

func pause(ctx context.Context, longest time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(rand.N(longest)):
	}
}

// think stands for the application's work between a read and a write.
func think(ctx context.Context) { pause(ctx, 30*time.Millisecond) }

type transaction func(context.Context, *sql.Tx) error

func retried(body transaction) func(context.Context, *sql.DB) error {
	return func(ctx context.Context, db *sql.DB) error {
		return retry.Tx(ctx, db, nil, func(tx *sql.Tx) error { return body(ctx, tx) })
	}
}

// swapShift takes a doctor off call only if another stays on.
func swapShift(ctx context.Context, tx *sql.Tx) error {
	var onCall int
	if err := tx.QueryRowContext(ctx, "SELECT count(*) FROM doctors WHERE on_call").Scan(&onCall); err != nil {
		return err
	}
	think(ctx)
	_, err := tx.ExecContext(ctx, "UPDATE doctors SET on_call = $1 WHERE id = $2", onCall < 2, rand.N(3))
	return err
}

// bookRoom gives out the next of twenty rooms, and empties a full house.
func bookRoom(ctx context.Context, tx *sql.Tx) error {
	var booked int
	if err := tx.QueryRowContext(ctx, "SELECT count(*) FROM bookings").Scan(&booked); err != nil {
		return err
	}
	think(ctx)
	if booked >= 20 {
		_, err := tx.ExecContext(ctx, "DELETE FROM bookings")
		return err
	}
	_, err := tx.ExecContext(ctx, "INSERT INTO bookings VALUES ($1, $2)", booked, rand.N(1000))
	return err
}

// withdraw takes from one account what the two together can cover, or else pays in.
func withdraw(update string) transaction {
	const total = "SELECT c.balance + s.balance FROM checking c JOIN savings s USING (id) WHERE id = $1"
	return func(ctx context.Context, tx *sql.Tx) error {
		customer, amount, balance := rand.N(2), 30, 0
		if err := tx.QueryRowContext(ctx, total, customer).Scan(&balance); err != nil {
			return err
		}
		if think(ctx); balance < amount {
			amount = -200
		}
		_, err := tx.ExecContext(ctx, update, amount, customer)
		return err
	}
}

// countView has no retry loop: the driver replays it when it loses.
func countView(ctx context.Context, db *sql.DB) error {
	_, err := db.ExecContext(ctx, "UPDATE pages SET views = views + 1 WHERE id = $1", rand.N(2))
	return err
}

// tableReport runs dynamic SQL, so its footprint is every table.
func tableReport(ctx context.Context, db *sql.DB) error {
	_, err := db.ExecContext(ctx, "SELECT row_count($1)", "bookings")
	return err
}
