package retry_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"sync"

	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/retry"
)

// Ten goroutines each want one of three seats.
func ExampleTx() {
	dsn, drop := pgtest.ExampleDatabase()
	defer drop()

	db, err := sql.Open("unskew", dsn)
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	if _, err := db.Exec("CREATE TABLE seats (guest int)"); err != nil {
		log.Fatal(err)
	}
	count := func(tx *sql.Tx) (taken int, err error) {
		err = tx.QueryRow("SELECT count(*) FROM seats").Scan(&taken)
		return taken, err
	}

	ctx := context.Background()
	var guests sync.WaitGroup
	for guest := range 10 {
		guests.Go(func() {
			err := retry.Tx(ctx, db, nil, func(tx *sql.Tx) error {
				taken, err := count(tx)
				if err == nil && taken < 3 {
					_, err = tx.Exec("INSERT INTO seats VALUES ($1)", guest)
				}
				return err
			})
			if err != nil {
				log.Fatal(err)
			}
		})
	}
	guests.Wait()
	fmt.Println(retry.Value(ctx, db, nil, count))
	// Output: 3 <nil>
}
