package appends

import (
	"bufio"
	"encoding/gob"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/unskew/unskew/integration/torture/internal/history"
)

// entry is a transaction in a client's journal. If Pending, the next entry replaces it.
type entry struct {
	Txn     history.Txn
	Pending bool
}

// journal keeps a client's history in a file, where it outlives a killed process.
type journal struct {
	file    *os.File
	buffer  *bufio.Writer
	encoder *gob.Encoder
}

func newJournal(dir string) (*journal, error) {
	file, err := os.CreateTemp(dir, "journal")
	if err != nil {
		return nil, err
	}
	buffer := bufio.NewWriterSize(file, 1<<16)
	return &journal{file, buffer, gob.NewEncoder(buffer)}, nil
}

// announce stores a transaction before any of it is sent.
func (j *journal) announce(t history.Txn) error {
	return errors.Join(j.encoder.Encode(entry{t, true}), j.buffer.Flush())
}

func (j *journal) add(t history.Txn) error { return j.encoder.Encode(entry{Txn: t}) }

func (j *journal) close() error { return errors.Join(j.buffer.Flush(), j.file.Close()) }

// journalBytes measures the progress of the clients.
func journalBytes(dir string) (total int64) {
	files, _ := os.ReadDir(dir) // takeJournals will report a failure
	for _, f := range files {
		if info, err := f.Info(); err == nil {
			total += info.Size()
		}
	}
	return total
}

// takeJournals reads and removes the journals in dir.
func takeJournals(dir string) (txns []history.Txn, err error) {
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, f := range files {
		path := filepath.Join(dir, f.Name())
		if txns, err = readJournal(path, txns); err != nil {
			return nil, err
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	return txns, nil
}

func readJournal(path string, txns []history.Txn) ([]history.Txn, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	for decoder, pending := gob.NewDecoder(file), false; ; {
		var e entry
		if err := decoder.Decode(&e); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return txns, nil // a kill can tear the last entry
		} else if err != nil {
			return nil, err
		}
		if pending {
			txns = txns[:len(txns)-1]
		}
		txns, pending = append(txns, e.Txn), e.Pending
	}
}
