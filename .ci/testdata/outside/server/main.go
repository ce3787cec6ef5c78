// Server runs a command with DSN set to a scratch database.
package main

import (
	"context"
	"errors"
	"log"
	"os"
	"os/exec"

	"github.com/unskew/unskew/integration/pgserver"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) (err error) {
	server, err := pgserver.Open(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	server.CloseOnInterrupt()
	database, err := server.NewDatabase(ctx)
	if err != nil {
		return err
	}
	command := exec.Command(os.Args[1], os.Args[2:]...)
	command.Env, command.Stdout, command.Stderr = append(os.Environ(), "DSN="+database.DSN), os.Stdout, os.Stderr
	return command.Run()
}
