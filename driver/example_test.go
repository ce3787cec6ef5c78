package driver_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/driver"
	"github.com/unskew/unskew/integration/pgtest"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Two doctors each see that the other is on call, and go home. One is stopped.
func Example() {
	dsn, drop := pgtest.ExampleDatabase()
	defer drop()

	db, err := sql.Open("unskew", dsn)
	check(err)
	defer db.Close()
	_, err = db.Exec("CREATE TABLE doctors AS SELECT unnest(ARRAY['ann', 'bob']) AS name, true AS on_call")
	check(err)

	leave := func(name string) *sql.Tx {
		tx, err := db.BeginTx(driver.Named(context.Background(), "leave"), nil)
		check(err)
		_, err = tx.Exec(`UPDATE doctors SET on_call = false
			WHERE name = $1 AND (SELECT count(*) FROM doctors WHERE on_call) > 1`, name)
		check(err)
		return tx
	}
	ann, bob := leave("ann"), leave("bob")
	fmt.Println(ann.Commit())
	explanation, _ := driver.Explain(bob.Commit())
	fmt.Println(explanation.Transaction, explanation.Cause, explanation.Dependencies[0].Table)
	// Output:
	// <nil>
	// leave dangerous_structure doctors
}

func ExampleWrapPool() {
	dsn, drop := pgtest.ExampleDatabase()
	defer drop()

	ctx := context.Background()
	existing, err := pgxpool.New(ctx, dsn)
	check(err)
	pool, err := driver.WrapPool(existing, driver.WithMode(driver.ModeCluster))
	check(err)
	defer pool.Close()

	fmt.Println(pool.Mode(ctx))
	// Output: cluster <nil>
}

func ExampleBypass() {
	dsn, drop := pgtest.ExampleDatabase()
	defer drop()

	db, err := sql.Open("unskew", dsn)
	check(err)
	defer db.Close()

	tx, err := db.BeginTx(driver.Bypass(context.Background()), &sql.TxOptions{Isolation: sql.LevelReadCommitted})
	check(err)
	defer tx.Rollback()
	var level string
	check(tx.QueryRow("SHOW transaction_isolation").Scan(&level))
	fmt.Println(level)
	// Output: read committed
}
