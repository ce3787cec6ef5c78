package main

import (
	"strings"
	"testing"

	"github.com/unskew/unskew/integration/pgtest"
)

func TestOneDoctorStaysOnCall(t *testing.T) {
	pgtest.NeedServer(t)
	var out strings.Builder
	if err := runOnScratchDatabase(&out); err != nil {
		t.Fatal(err)
	}
	if got := out.String(); got != "On call: [ann]\n" && got != "On call: [bob]\n" {
		t.Errorf("the example printed %q", got)
	}
}
