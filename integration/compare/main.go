// Compare runs PostgreSQL's regression scripts through plain pgx and through unskew, on a
// server of its own. It prints each statement whose answers differ, and then exits non-zero.
//
//	go run ./integration/compare -regress postgresql/src/test/regress
package main

import (
	"context"
	"flag"
	"fmt"
	"os"

	"github.com/unskew/unskew/driver"
)

func main() {
	c := comparer{out: os.Stdout}
	flag.StringVar(&c.folder, "regress", "", "PostgreSQL's src/test/regress `folder`")
	flag.StringVar(&c.files, "files", "", "only the scripts whose names match this `regexp`")
	flag.StringVar(&c.only, "protocol", "", "only this `protocol`: simple or extended")
	flag.StringVar((*string)(&c.mode), "mode", string(driver.ModeProcess), "unskew's `mode`: process, cluster or native")
	flag.Parse()
	if c.folder == "" || flag.NArg() > 0 || c.only != "" && c.only != simple && c.only != extended {
		flag.Usage()
		os.Exit(2)
	}
	differences, err := c.run(context.Background())
	if err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
	}
	if err != nil || differences > 0 {
		os.Exit(1)
	}
}
