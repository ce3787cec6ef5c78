package main

import (
	"bytes"
	"os"
	"testing"
)

func TestTheCommittedDashboardIsCurrent(t *testing.T) {
	want, err := render()
	if err != nil {
		t.Fatal(err)
	}
	got, err := os.ReadFile("../dashboard.json")
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(got, want) {
		t.Error("metrics/dashboard.json is out of date: run go generate ./metrics")
	}
}
