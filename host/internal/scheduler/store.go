package scheduler

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/jobfile"
	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const storeVersion = 1

// The buckets. Values are JSON, and keys are job ids except in meta.
var (
	metaBucket        = []byte("meta")
	jobsBucket        = []byte("jobs")
	checkpointsBucket = []byte("checkpoints") // the last two, newest first
	doneBucket        = []byte("done")        // a bucket of finished pieces for each job
)

// A record is a job as it is stored. Only the fields from Manifest on change.
type record struct {
	ID      string         `json:"id"`
	Key     string         `json:"key"`
	Spec    jobfile.Job    `json:"spec"`
	Files   []control.File `json:"files,omitempty"`
	Out     string         `json:"out,omitempty"`
	Created time.Time      `json:"created"`

	// Manifest pins the dataset, once it has been found.
	Manifest *bridge.Blob `json:"manifest,omitempty"`
	// Port keeps a serve job at one URL across restarts.
	Port int `json:"port,omitempty"`
	// Begun is the most workers that a command has had, at work or done.
	Begun int `json:"begun,omitempty"`
	Progress
}

// Progress is how far a job has got.
type Progress struct {
	State  State    `json:"state"`
	Reason string   `json:"reason,omitempty"`
	Roster []Worker `json:"roster,omitempty"`
	Final  *Detail  `json:"final,omitempty"` // once it has ended
}

// A store is the scheduler's database. Files go on a job's shelf, durably,
// before a transaction names them, so a crash at any instant loses at most the
// step in hand.
type store struct{ *bolt.DB }

// openStore also returns a new incarnation. It is at least the time, so that it
// rises even if the database was lost.
func openStore(path string, now time.Time) (*store, uint64, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return nil, 0, fmt.Errorf("%s: %w; restore it, or move it away to start without the old jobs", path, err)
	}
	meta := struct {
		Version     int    `json:"version"`
		Incarnation uint64 `json:"incarnation"`
	}{Version: storeVersion}
	err = db.Update(func(tx *bolt.Tx) error {
		for _, name := range [][]byte{metaBucket, jobsBucket, checkpointsBucket, doneBucket} {
			if _, err := tx.CreateBucketIfNotExists(name); err != nil {
				return err
			}
		}
		if err := getJSON(tx.Bucket(metaBucket), "meta", &meta); err != nil {
			return err
		}
		if meta.Version != storeVersion {
			return fmt.Errorf("its format is version %d, and this hypha reads version %d; upgrade hypha", meta.Version, storeVersion)
		}
		meta.Incarnation = max(meta.Incarnation+1, uint64(max(now.UnixMilli(), 0)))
		return putJSON(tx.Bucket(metaBucket), "meta", meta)
	})
	if err != nil {
		return nil, 0, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return &store{db}, meta.Incarnation, nil
}

func getJSON(b *bolt.Bucket, key string, into any) error {
	if data := b.Get([]byte(key)); data != nil {
		return json.Unmarshal(data, into)
	}
	return nil
}

func putJSON(b *bolt.Bucket, key string, value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return b.Put([]byte(key), data)
}

func (s *store) named(err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", s.Path(), err)
	}
	return nil
}

func (s *store) records() (all []record, err error) {
	err = s.View(func(tx *bolt.Tx) error {
		return tx.Bucket(jobsBucket).ForEach(func(_, data []byte) error {
			all = append(all, record{})
			return json.Unmarshal(data, &all[len(all)-1])
		})
	})
	return all, s.named(err)
}

// put stores a job. One that has succeeded cannot resume, and keeps nothing else.
func (s *store) put(r record) error {
	return s.named(s.Update(func(tx *bolt.Tx) error {
		if r.State == Succeeded {
			if err := tx.Bucket(checkpointsBucket).Delete([]byte(r.ID)); err != nil {
				return err
			}
			if done := tx.Bucket(doneBucket); done.Bucket([]byte(r.ID)) != nil {
				if err := done.DeleteBucket([]byte(r.ID)); err != nil {
					return err
				}
			}
		}
		return putJSON(tx.Bucket(jobsBucket), r.ID, r)
	}))
}

func (s *store) checkpoints(job string) (kept []*round.Checkpoint, err error) {
	err = s.View(func(tx *bolt.Tx) error { return getJSON(tx.Bucket(checkpointsBucket), job, &kept) })
	return kept, s.named(err)
}

func (s *store) putCheckpoints(r record, kept []*round.Checkpoint) error {
	return s.named(s.Update(func(tx *bolt.Tx) error {
		return errors.Join(putJSON(tx.Bucket(jobsBucket), r.ID, r), putJSON(tx.Bucket(checkpointsBucket), r.ID, kept))
	}))
}

func (s *store) done(job string) (map[string]bool, error) {
	pieces := map[string]bool{}
	err := s.View(func(tx *bolt.Tx) error {
		b := tx.Bucket(doneBucket).Bucket([]byte(job))
		if b == nil {
			return nil
		}
		return b.ForEach(func(piece, _ []byte) error {
			pieces[string(piece)] = true
			return nil
		})
	})
	return pieces, s.named(err)
}

func (s *store) markDone(job, piece string) error {
	return s.named(s.Update(func(tx *bolt.Tx) error {
		b, err := tx.Bucket(doneBucket).CreateBucketIfNotExists([]byte(job))
		if err != nil {
			return err
		}
		return putJSON(b, piece, true)
	}))
}
