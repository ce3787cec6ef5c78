// Fetch downloads PostgreSQL's binaries, or takes them from its cache, and unpacks
// them in a directory. Package pgserver runs it on a machine that has none:
//
//	go run . DIRECTORY
//
// It is test support, and no part of unskew's API. It is a module of its own so that
// its dependencies stay out of the programs that use unskew.
package main

import (
	"errors"
	"io"
	"log"
	"os"
	"path/filepath"

	embedded "github.com/fergusstrange/embedded-postgres"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: fetch DIRECTORY")
	}
	if err := fetch(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

// fetch does not leave the library to run the server, as it can neither drop root
// nor stop a server whose parent was killed.
func fetch(dir string) error {
	scratch, err := os.MkdirTemp("", "unskew-fetch-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	// The library has no call that only unpacks. A locale that initdb rejects
	// ends Start just after that, before any server runs.
	err = embedded.NewDatabase(embedded.DefaultConfig().
		Version(embedded.V16).
		Port(0). // it first checks that the port is free, which 0 always is
		BinariesPath(dir).
		RuntimePath(scratch).
		Locale("unpack-only").
		Encoding("unpack-only").
		Logger(io.Discard)).Start()
	if _, missing := os.Stat(filepath.Join(dir, "bin", "pg_ctl")); missing != nil {
		return errors.Join(err, missing)
	}
	return nil
}
