// Package store is a scheduler's database: tables of JSON, divided by job.
//
// Files go on a job's shelf, durably, before a transaction names them, so a
// crash at any instant loses at most the step in hand.
package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"
)

const (
	version   = 1
	metaTable = "meta" // also the job of its one value
)

// A Store is an open database.
type Store struct {
	*bolt.DB
	copies *copies
}

// Open also returns a new incarnation. It is at least the time, so that it
// rises even if the database was lost.
func Open(path string, now time.Time) (Store, uint64, error) {
	if err := Check(path); err != nil {
		return Store{}, 0, err
	}
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return Store{}, 0, fmt.Errorf("%s: %w", path, err)
	}
	s := Store{db, &copies{dir: copiesBeside(path), room: map[string]int{}}}
	meta := struct {
		Version     int    `json:"version"`
		Incarnation uint64 `json:"incarnation"`
	}{Version: version}
	err = db.Update(func(all *bolt.Tx) error {
		if all.Bucket([]byte(metaTable)) == nil {
			if err := s.copies.restore(all); err != nil {
				return fmt.Errorf("rebuilding it: %w", err)
			}
		}
		tx := Tx{tx: all, job: metaTable}
		if err := tx.Get(metaTable, "", &meta); err != nil {
			return err
		}
		if meta.Version != version {
			return fmt.Errorf("its format is version %d, and this hypha reads version %d; upgrade hypha", meta.Version, version)
		}
		meta.Incarnation = max(meta.Incarnation+1, uint64(max(now.UnixMilli(), 0)))
		return tx.Put(metaTable, "", meta)
	})
	if err != nil {
		return Store{}, 0, errors.Join(s.named(err), db.Close())
	}
	s.copies.complete(db)
	return s, meta.Incarnation, nil
}

// A Tx is a transaction on one job. In each table a job has either one value,
// under the key "", or any number under other keys.
type Tx struct {
	tx  *bolt.Tx
	job string
	did *change // what is to be copied, if anything is
}

// Read calls f in a transaction on a job. For the job "", a table's keys are
// the ids of the jobs.
func (s Store) Read(job string, f func(Tx) error) error {
	return s.named(s.View(func(tx *bolt.Tx) error { return f(Tx{tx: tx, job: job}) }))
}

// Write stores all that f puts, or none of it.
func (s Store) Write(job string, f func(Tx) error) error {
	s.copies.mu.Lock()
	defer s.copies.mu.Unlock()
	var did change
	err := s.Update(func(tx *bolt.Tx) error { return f(Tx{tx, job, &did}) })
	if err == nil && job != metaTable {
		s.copies.add(s.DB, job, did)
	}
	return s.named(err)
}

func (s Store) named(err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", s.Path(), err)
	}
	return nil
}

// Get leaves into alone if there is no such value.
func (t Tx) Get(table, key string, into any) error {
	b := t.tx.Bucket([]byte(table))
	if key == "" {
		key = t.job
	} else {
		b = t.rows(table)
	}
	if b == nil || b.Get([]byte(key)) == nil {
		return nil
	}
	return json.Unmarshal(b.Get([]byte(key)), into)
}

func (t Tx) rows(table string) *bolt.Bucket {
	b := t.tx.Bucket([]byte(table))
	if b == nil || t.job == "" {
		return b
	}
	return b.Bucket([]byte(t.job))
}

// Has reports whether the job has put a value under some key of a table.
func (t Tx) Has(table string) bool { return t.rows(table) != nil }

// Put stores a value.
func (t Tx) Put(table, key string, value any) error {
	b, err := t.tx.CreateBucketIfNotExists([]byte(table))
	at := key
	if key == "" {
		at = t.job
	} else if err == nil {
		b, err = b.CreateBucketIfNotExists([]byte(t.job))
	}
	data, malformed := json.Marshal(value)
	if err = errors.Join(err, malformed); err != nil {
		return err
	}
	if t.did != nil {
		t.did.put = append(t.did.put, row{table, key, data})
	}
	return b.Put([]byte(at), data)
}

// Forget removes the job from every table.
func (t Tx) Forget() error {
	if t.did != nil {
		t.did.forgot = true
	}
	return t.tx.ForEach(func(_ []byte, b *bolt.Bucket) error {
		if b.Bucket([]byte(t.job)) != nil {
			return b.DeleteBucket([]byte(t.job))
		}
		return b.Delete([]byte(t.job))
	})
}

// All returns a job's values in a table, by key.
func All[T any](s Store, job, table string) (map[string]T, error) {
	all := map[string]T{}
	return all, s.Read(job, func(t Tx) error {
		if t.rows(table) == nil {
			return nil
		}
		return t.rows(table).ForEach(func(key, data []byte) error {
			var value T
			err := json.Unmarshal(data, &value)
			all[string(key)] = value
			return err
		})
	})
}
