package scheduler

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/hypha-host/hypha/host/internal/round"
)

const storeVersion = 1

// The buckets. Values are JSON, and keys are job ids except in meta.
var (
	metaBucket        = []byte("meta")
	jobsBucket        = []byte("jobs")
	detailsBucket     = []byte("details")     // of jobs that have ended; too large to keep in memory
	checkpointsBucket = []byte("checkpoints") // the last two, newest first
	historyBucket     = []byte("history")     // a bucket of points, by their place in it, for each job
	doneBucket        = []byte("done")        // a bucket of finished pieces, with their folders, for each job
)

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
		for _, name := range [][]byte{metaBucket, jobsBucket, detailsBucket, checkpointsBucket, historyBucket, doneBucket} {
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

func (s *store) put(r record) error {
	return s.named(s.Update(func(tx *bolt.Tx) error { return putJSON(tx.Bucket(jobsBucket), r.ID, r) }))
}

// putEnded stores a job's outcome. One that has succeeded cannot resume.
func (s *store) putEnded(r record, final Detail) error {
	return s.named(s.Update(func(tx *bolt.Tx) error {
		err := errors.Join(putJSON(tx.Bucket(jobsBucket), r.ID, r), putJSON(tx.Bucket(detailsBucket), r.ID, final))
		if r.State == Succeeded {
			err = errors.Join(err, forget(tx, r.ID, checkpointsBucket, historyBucket, doneBucket))
		}
		return err
	}))
}

func (s *store) remove(job string) error {
	return s.named(s.Update(func(tx *bolt.Tx) error {
		return forget(tx, job, jobsBucket, detailsBucket, checkpointsBucket, historyBucket, doneBucket)
	}))
}

func forget(tx *bolt.Tx, job string, buckets ...[]byte) (err error) {
	for _, name := range buckets {
		if b, key := tx.Bucket(name), []byte(job); b.Bucket(key) != nil {
			err = errors.Join(err, b.DeleteBucket(key))
		} else {
			err = errors.Join(err, b.Delete(key))
		}
	}
	return err
}

func (s *store) detail(job string) (d Detail, err error) {
	err = s.View(func(tx *bolt.Tx) error { return getJSON(tx.Bucket(detailsBucket), job, &d) })
	return d, s.named(err)
}

// A storedCheckpoint has the first Points of its job's history.
type storedCheckpoint struct {
	*round.Checkpoint
	Points int `json:"points"`
}

func pointKey(i int) string { return fmt.Sprintf("%012d", i) }

func (s *store) checkpoints(job string) (kept []*round.Checkpoint, err error) {
	err = s.View(func(tx *bolt.Tx) error {
		var stored []storedCheckpoint
		if err := getJSON(tx.Bucket(checkpointsBucket), job, &stored); err != nil {
			return err
		}
		var history []round.Point
		for _, c := range stored {
			for i := len(history); i < c.Points; i++ {
				history = append(history, round.Point{})
				if err := getJSON(tx.Bucket(historyBucket).Bucket([]byte(job)), pointKey(i), &history[i]); err != nil {
					return err
				}
			}
			c.Tally.History, kept = history[:c.Points:c.Points], append(kept, c.Checkpoint)
		}
		return nil
	})
	return kept, s.named(err)
}

// putCheckpoints stores the first of kept. The others are stored already, and
// their history is the start of its own, so only the rest is written.
func (s *store) putCheckpoints(r record, kept []*round.Checkpoint) error {
	var stored []storedCheckpoint
	for _, c := range kept {
		stored = append(stored, storedCheckpoint{c, len(c.Tally.History)})
	}
	history, written := kept[0].Tally.History, 0
	if len(stored) > 1 {
		written = stored[1].Points
	}
	return s.named(s.Update(func(tx *bolt.Tx) error {
		points, err := tx.Bucket(historyBucket).CreateBucketIfNotExists([]byte(r.ID))
		for i := written; i < len(history) && err == nil; i++ {
			err = putJSON(points, pointKey(i), history[i])
		}
		return errors.Join(err, putJSON(tx.Bucket(jobsBucket), r.ID, r), putJSON(tx.Bucket(checkpointsBucket), r.ID, stored))
	}))
}

// done returns the folder of each finished piece, or "" if it left no file.
func (s *store) done(job string) (map[string]string, error) {
	pieces := map[string]string{}
	err := s.View(func(tx *bolt.Tx) error {
		b := tx.Bucket(doneBucket).Bucket([]byte(job))
		if b == nil {
			return nil
		}
		return b.ForEach(func(piece, data []byte) error {
			var folder string
			err := json.Unmarshal(data, &folder)
			pieces[string(piece)] = folder
			return err
		})
	})
	return pieces, s.named(err)
}

func (s *store) markDone(job, piece, folder string) error {
	return s.named(s.Update(func(tx *bolt.Tx) error {
		b, err := tx.Bucket(doneBucket).CreateBucketIfNotExists([]byte(job))
		if err != nil {
			return err
		}
		return putJSON(b, piece, folder)
	}))
}
