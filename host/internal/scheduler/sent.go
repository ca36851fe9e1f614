package scheduler

import (
	"encoding/json"
	"fmt"
	"os"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/hypha-host/hypha/host/internal/base/tree"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// The limits on the files that another host sends with a job.
const (
	maxSentBytes = 100 << 30
	maxSentPath  = 4096
	sentAtOnce   = 16
)

// A Submitter is another host that has handed a job in.
type Submitter struct {
	ID      string          `json:"id"`
	Warrant json.RawMessage `json:"warrant"` // to ask for workers in its name
}

// Sent is what comes with such a job.
type Sent struct {
	Submitter
	Files   []control.File
	Folders []control.Folder
	Fetch   func(bridge.Blob, *os.File) error
}

// receive puts a submitter's files on the job's shelf.
func (j *job) receive(sent *Sent) error {
	if max(len(sent.Files), len(sent.Folders)) > MaxFiles {
		return fmt.Errorf("files: there are more than %d; send an archive instead", MaxFiles)
	}
	j.Submitter = sent.Submitter
	var paths []string
	for _, f := range sent.Folders {
		paths, j.Folders = append(paths, f.Path), append(j.Folders, control.Folder{Path: f.Path, Mode: f.Mode.Perm()})
	}
	blobs, room := map[string]bridge.Blob{}, int64(maxSentBytes)
	for _, f := range sent.Files {
		if f.Blob.Size < 0 || f.Blob.Size > room {
			return fmt.Errorf("files: they are over %s; serve the bulk as a dataset", humanize.IBytes(maxSentBytes))
		}
		blob := bridge.Blob{Digest: f.Blob.Digest, Size: f.Blob.Size}
		room, blobs[blob.Digest] = room-blob.Size, blob
		paths, j.Files = append(paths, f.Path), append(j.Files, listed(f.Path, f.Mode, blob))
	}
	for _, path := range paths {
		if !tree.Sound(path, maxSentPath) {
			return fmt.Errorf("files: %.100q is no path within the work folder", path)
		}
	}
	var fetches errgroup.Group
	fetches.SetLimit(sentAtOnce)
	for _, blob := range blobs {
		fetches.Go(func() error {
			return j.Shelf.Fill(blob.Digest, func(f *os.File) error { return sent.Fetch(blob, f) })
		})
	}
	if err := fetches.Wait(); err != nil {
		return fmt.Errorf("files: they could not be sent, or changed meanwhile: %w", err)
	}
	return nil
}

// FindOf returns the id of a job that a submitter has handed in. To it there are no others.
func (s *Scheduler) FindOf(submitter, id string) (string, error) {
	j, err := s.findFor(submitter, id)
	if err != nil {
		return "", err
	}
	return j.ID, nil
}
