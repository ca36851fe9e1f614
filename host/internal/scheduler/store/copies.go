package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	bolt "go.etcd.io/bbolt"
)

// copies keeps each job's values in a plain file too, from which a database
// that is lost can be rebuilt. Without them, a checkpoint is only nameless
// files. A line is one transaction, so a torn one loses that alone.
type copies struct {
	dir string

	mu   sync.Mutex     // held from a transaction's start until it is copied
	room map[string]int // bytes that a job's file may grow by before it is written anew
}

// A row is one value of a job.
type row struct {
	Table string          `json:"table"`
	Key   string          `json:"key"`
	Value json.RawMessage `json:"value"`
}

// A change is what one transaction did to a job.
type change struct {
	put    []row
	forgot bool // which no further line can say
}

const (
	copySuffix = ".v1.jsonl"
	// leastRoom keeps a small job's file from being written anew at every step.
	leastRoom = 1 << 20
)

func copiesBeside(database string) string { return filepath.Join(filepath.Dir(database), "copies") }

func (c *copies) path(job string) string { return filepath.Join(c.dir, job+copySuffix) }

// add copies what a transaction has done. That stands whether or not this works,
// so a failure only has the next one write the whole file.
func (c *copies) add(db *bolt.DB, job string, did change) {
	line, _ := json.Marshal(did.put) // the values are JSON already
	if c.room[job] -= len(line); c.room[job] < 0 || did.forgot || appendLine(c.path(job), line) != nil {
		c.rewrite(db, job)
	}
}

func appendLine(path string, line []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = f.Write(append(line, '\n'))
	return errors.Join(err, f.Close())
}

func (c *copies) rewrite(db *bolt.DB, job string) {
	delete(c.room, job)
	_ = db.View(func(tx *bolt.Tx) error {
		rows := Tx{tx: tx, job: job}.everything()
		if len(rows) == 0 {
			return os.Remove(c.path(job))
		}
		line, _ := json.Marshal(rows)
		scratch := c.path(job) + ".new"
		if err := errors.Join(os.MkdirAll(c.dir, 0o700), os.WriteFile(scratch, append(line, '\n'), 0o600)); err != nil {
			return err
		}
		err := os.Rename(scratch, c.path(job))
		if err == nil {
			c.room[job] = max(len(line), leastRoom)
		}
		return err
	})
}

// everything returns all of the job's values, which last as long as t.
func (t Tx) everything() (rows []row) {
	_ = t.tx.ForEach(func(table []byte, b *bolt.Bucket) error { // neither callback fails
		if value := b.Get([]byte(t.job)); value != nil {
			rows = append(rows, row{string(table), "", value})
		} else if keyed := b.Bucket([]byte(t.job)); keyed != nil {
			return keyed.ForEach(func(key, value []byte) error {
				rows = append(rows, row{string(table), string(key), value})
				return nil
			})
		}
		return nil
	})
	return rows
}

// complete copies the jobs that have no file, as those of an earlier release.
func (c *copies) complete(db *bolt.DB) {
	jobs := map[string]bool{}
	_ = db.View(func(tx *bolt.Tx) error { // no callback fails
		return tx.ForEach(func(_ []byte, b *bolt.Bucket) error {
			return b.ForEach(func(job, _ []byte) error {
				jobs[string(job)] = true
				return nil
			})
		})
	})
	for job := range jobs {
		if _, err := os.Stat(c.path(job)); err != nil && job != metaTable {
			c.rewrite(db, job)
		}
	}
}

// restore fills a new database.
func (c *copies) restore(tx *bolt.Tx) error {
	files, err := os.ReadDir(c.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, file := range files {
		job, ours := strings.CutSuffix(file.Name(), copySuffix)
		if !ours {
			continue
		}
		text, unread := os.ReadFile(c.path(job))
		err = errors.Join(err, unread)
		for line := range bytes.Lines(text) {
			var rows []row
			if json.Unmarshal(line, &rows) != nil {
				break // later lines may build on this one
			}
			for _, r := range rows {
				err = errors.Join(err, Tx{tx: tx, job: job}.Put(r.Table, r.Key, r.Value))
			}
		}
	}
	return err
}
