package main

import (
	"strings"
	"testing"
)

func TestOneDoctorStaysOnCall(t *testing.T) {
	var out strings.Builder
	if err := runOnScratchDatabase(&out); err != nil {
		t.Fatal(err)
	}
	if got := out.String(); got != "On call: [ann]\n" && got != "On call: [bob]\n" {
		t.Errorf("the example printed %q", got)
	}
}
