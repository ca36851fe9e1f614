package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// Check reads the whole of a database that nobody has open, if there is one.
// bbolt trusts its file: where that is damaged it panics, or faults on its map.
func Check(path string) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return nil
	} else if err != nil {
		return err
	}
	switch err := readAll(path, info.Size()); {
	case err == nil, errors.Is(err, fs.ErrPermission):
		return err
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%s is in use by another program; stop that first", path)
	default:
		return fmt.Errorf("%s is damaged (%w); move it away and start the host, which rebuilds it, checkpoints included, from %s", path, err, copiesBeside(path))
	}
}

func readAll(path string, size int64) (err error) {
	var file *os.File
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%.200v", cause)
			// A panic within Open leaves the file mapped, and so locked.
			_ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN)
			file.Close()
		}
	}()
	db, err := bolt.Open(path, 0, &bolt.Options{
		ReadOnly: true, PreLoadFreelist: true, Timeout: time.Second,
		OpenFile: func(name string, flag int, mode fs.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		},
	})
	if err != nil {
		return err
	}
	defer db.Close()
	return db.View(func(tx *bolt.Tx) error {
		if size < tx.Size() {
			return fmt.Errorf("it has %d of its %d bytes", size, tx.Size())
		}
		return tx.ForEach(func(_ []byte, table *bolt.Bucket) error { return readBucket(table) })
	})
}

func readBucket(b *bolt.Bucket) error {
	return b.ForEach(func(key, value []byte) error {
		if value == nil {
			return readBucket(b.Bucket(key))
		} else if !json.Valid(value) {
			return errors.New("a value is garbled")
		}
		return nil
	})
}
